"""Reading a user's `.npz` without pickle, and without trusting the sizes that it declares."""

import math
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.errors import InputError, require_file

_MAX_BYTES = 2 << 30


def read_npz(path: Path, *, remedy: str, only: Collection[str] | None = None) -> dict[str, NDArray[Any]]:
    require_file(path)
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
                members = {name: member for name, member in members.items() if only is None or name in only}
                if sum(member.file_size for member in members.values()) > _MAX_BYTES:
                    raise ValueError("it unpacks to over 2 GB")
                return {name: _read_array(archive, member) for name, member in members.items()}
        except Exception as error:  # zipfile, zlib and NumPy's header parser raise many types of error
            raise InputError(path, f"this is not a readable .npz file ({error})", remedy) from error


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    with archive.open(member) as file:
        major, _ = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which are never loaded")
        if file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} is not the size that it declares")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
