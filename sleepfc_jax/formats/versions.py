"""Checks the format version of a stored file."""

from pathlib import Path

from sleepfc_jax.errors import InputError


def check_version(path: Path, found: object, newest: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(path, "it has no valid format version", "Restore the file from a copy.")
    if found > newest:
        cause = f"it has format version {found}, and this release reads up to version {newest}"
        raise InputError(path, cause, "Upgrade sleepfc-jax.")
