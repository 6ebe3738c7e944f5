"""Gradient blending, as in XSleepNet2 (Phan et al. 2022): a head that has begun to overfit gets less of the loss."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepfc_jax.formats.stored.run_folder import Validation


def blending_weights(history: Sequence[Validation], length: int) -> NDArray[np.float32]:
    """Returns each head's G / O², scaled to a sum of 1. They follow from the history alone, so a run can resume.

    Each loss is smoothed over `length` validations, and its slope is fitted over as many. G is the change in the
    validation slope since that was steepest, and O is the change in the gap between the two slopes since then.
    """
    losses = np.array([row.head_losses for row in history if row.head_losses])  # (validations, 2, heads)
    weights = np.ones(losses.shape[2])
    smoothed = np.array([losses[max(0, i - length) : i].mean(0) for i in range(1, len(losses) + 1)])
    if len(losses) > length:
        time = np.arange(length) - (length - 1) / 2
        steepest, *later = sliding_window_view(smoothed, length, axis=0) @ time / (time @ time)
        for slopes in later:
            of_training, of_validation = slopes - steepest
            ratios = np.maximum(of_validation, 0) / ((of_validation - of_training) ** 2 + 1e-12)
            weights = ratios if ratios.any() else weights
            steepest = np.where(of_validation < 0, slopes, steepest)
    return (weights / weights.sum()).astype(np.float32)
