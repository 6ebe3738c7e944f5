"""Finds the parts of a night that a scorer should review first."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_STRETCH_EPOCHS = 6
_CONFIDENCE_THRESHOLD = 0.8


def least_certain(confidence: NDArray[np.float32], most: int = 8) -> list[slice]:
    """Returns up to `most` three-minute stretches with a low mean confidence, starting with the lowest.

    The stretches do not overlap. In `confidence`, NaN marks an epoch that has no stage.
    """
    length = min(_STRETCH_EPOCHS, len(confidence))
    means = sliding_window_view(np.nan_to_num(confidence, nan=1), length).mean(1)
    found: list[slice] = []
    while len(found) < most and means.min() < _CONFIDENCE_THRESHOLD:
        start = int(means.argmin())
        found.append(slice(start, start + length))
        means[max(0, start - length + 1) : start + length] = 1
    return found
