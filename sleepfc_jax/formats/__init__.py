"""Reads and writes files. The names of the result formats are here, because `sleepfc --help` must import little."""

from collections.abc import Iterable

from sleepfc_jax.errors import InputError

ENDINGS = {"csv": ".csv", "json": ".json", "edf": "-hypnogram.edf", "html": ".html"}
FORMATS = tuple(ENDINGS)
FIGURE_FORMATS = ("svg", "pdf")


def parse_formats(formats: str | Iterable[str]) -> list[str]:
    """Returns the checked format names, from a list or a comma-separated string."""
    names = [str(name).strip().lower() for name in (formats.split(",") if isinstance(formats, str) else formats)]
    if unknown := [name for name in names if name not in FORMATS]:
        raise InputError("--formats", f"{unknown[0]!r} is not a format", f"Choose from {', '.join(FORMATS)}.")
    return names
