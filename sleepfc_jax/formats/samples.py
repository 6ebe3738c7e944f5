"""A lead's samples, which are read in blocks if there are too many to keep in memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

BLOCK = 1 << 24
"""The number of samples to work on at a time. A night of 9 hours at 512 Hz is one block."""

Floats = NDArray[np.float32]


@dataclass(frozen=True)
class LazySamples:
    """It can be sliced like an array, and reads only that slice."""

    length: int
    read: Callable[[int, int], Floats]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, part: slice) -> Floats:
        start, stop, _ = part.indices(self.length)
        return self.read(start, stop)


Samples = Floats | LazySamples


def load_if_short(length: int, read: Callable[[int, int], Floats]) -> Samples:
    return read(0, length) if length <= BLOCK else LazySamples(length, read)


def blocks(samples: Samples) -> Iterator[Floats]:
    return (samples[start : start + BLOCK] for start in range(0, len(samples), BLOCK))


def thinned(samples: Samples, most: int) -> Floats:
    """About `most` evenly spaced samples or fewer, without those that are missing."""
    step = len(samples) // most | 1  # an odd step can't stay in phase with a test signal
    kept = np.concatenate([block[::step].copy() for block in blocks(samples)])
    return kept[np.isfinite(kept)]
