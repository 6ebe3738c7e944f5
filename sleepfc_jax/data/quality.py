"""Finds the epochs whose signal can't be trusted."""

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.formats.recording import Recording
from sleepfc_jax.stages import EPOCH_S

UNUSABLE = ("gap", "flat")
"""An epoch with one of these flags has no signal that can be staged."""


def flag_epochs(recording: Recording) -> NDArray[np.str_]:
    """Returns `gap`, `flat`, `clipped` or an empty string for each epoch.

    The thresholds are relative to the night's own amplitude, so the unit does not matter.
    """
    edges = np.round(np.arange(recording.epochs * EPOCH_S + 1) * float(recording.rate_hz)).astype(np.int64)
    samples, seconds = recording.samples[: edges[-1]], edges[:-1]
    highs = np.maximum.reduceat(samples, seconds).reshape(-1, EPOCH_S)
    lows = np.minimum.reduceat(samples, seconds).reshape(-1, EPOCH_S)
    amplitudes = highs - lows
    gap = np.isnan(amplitudes).any(1)
    if not np.any(amplitudes > 0):
        return np.where(gap, "gap", "flat")

    quiet = amplitudes <= 0.02 * np.median(amplitudes[amplitudes > 0])
    flat = quiet.mean(1) >= 0.5

    # A saturated amplifier stays at the night's extreme value, while a real peak lasts fewer than three samples.
    margin = 1e-4 * (np.nanmax(highs) - np.nanmin(lows))
    at_limit = (samples >= np.nanmax(highs) - margin) | (samples <= np.nanmin(lows) + margin)
    held = np.flatnonzero(at_limit[2:] & at_limit[1:-1] & at_limit[:-2])
    clipped = np.diff(np.searchsorted(held, edges[::EPOCH_S])) >= 0.01 * EPOCH_S * recording.rate_hz
    return np.select([gap, flat, clipped], ["gap", "flat", "clipped"], "")
