"""A night that is already cut into epochs: an `.npz` with `x` (epochs × samples), `y` (0 to 4) and `fs`."""

from fractions import Fraction
from pathlib import Path

import numpy as np

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.files.archives import read_npz
from sleepfc_jax.formats.recordings.recording import Recording, from_array
from sleepfc_jax.stages import EPOCH_S

_REMEDY = "Save one night with x (epochs × samples), y (one stage per epoch, from 0 to 4) and fs (Hz)."


def is_prepared(path: Path) -> bool:
    return path.suffix.lower() == ".npz"


def read_prepared_signal(path: Path, *, unit: str | None = None) -> Recording:
    arrays = read_npz(path, remedy=_REMEDY, only=("x", "fs"))
    if len(arrays) < 2 or arrays["fs"].size != 1 or any(a.dtype.kind not in "iuf" for a in arrays.values()):
        raise InputError(path, "it lacks x or fs, or they are not numbers", _REMEDY)
    x, rate_hz = arrays["x"], float(arrays["fs"].item())
    if x.ndim not in (2, 3) or sorted(x.shape[1:]) not in ([rate_hz * EPOCH_S], [1, rate_hz * EPOCH_S]):
        raise InputError(path, f"x has shape {x.shape}, not one channel in 30 s epochs at {rate_hz:g} Hz", _REMEDY)
    return from_array(x.ravel(), Fraction(x.size, len(x) * EPOCH_S or 1), unit=unit, source=str(path))


def read_prepared_labels(path: Path) -> list[str]:
    y = read_npz(path, remedy=_REMEDY, only=("y",)).get("y")
    if y is None or np.squeeze(y).ndim > 1:
        raise InputError(path, "it lacks y, or y is not a list", _REMEDY)
    return [str(label) for label in y.ravel()]
