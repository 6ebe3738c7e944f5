"""Reads gzip files as if they were not compressed."""

import functools
import gzip
import shutil
import tempfile
import weakref
import zlib
from pathlib import Path
from typing import IO

from sleepfc_jax.errors import InputError

_GZIP = b"\x1f\x8b"
_DAMAGE = (EOFError, gzip.BadGzipFile, zlib.error)


class Unpacked:
    """A gzip file's content, in a temporary file that has no name and so can't be left behind."""

    def __init__(self, path: Path) -> None:
        self.file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        try:
            with gzip.open(path) as packed:
                shutil.copyfileobj(packed, self.file)
        except _DAMAGE as error:
            raise _damaged(path, error) from error
        self.file.flush()
        self.size = self.file.tell()


def read_start(path: Path, size: int) -> bytes:
    """Returns the first bytes of the file's content, whether or not it is compressed."""
    try:
        with gzip.open(path) if _is_gzip(path) else path.open("rb") as file:
            return file.read(size)
    except _DAMAGE as error:
        raise _damaged(path, error) from error


def unpack(path: Path) -> Unpacked | None:
    """Returns None if the file is not compressed."""
    stat = path.stat()
    return _unpack(path.resolve(), stat.st_mtime_ns, stat.st_size) if _is_gzip(path) else None


@functools.lru_cache(1)  # a recording is opened again for each lead, and for its annotations
def _unpack(path: Path, *_version: int) -> Unpacked:
    return Unpacked(path)


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_GZIP)) == _GZIP


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(path, f"this gzip file is damaged ({error})", "Copy or download it again.")
