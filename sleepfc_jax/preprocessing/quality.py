"""Finds the epochs whose signal can't be trusted."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.formats.recordings.recording import BLOCK, Floats, Recording
from sleepfc_jax.stages import EPOCH_S

UNUSABLE = ("gap", "flat")
"""An epoch with one of these flags has no signal to stage."""


def flag_epochs(recording: Recording) -> NDArray[np.str_]:
    """Returns `gap`, `flat`, `clipped` or "" for each epoch. The tests are relative, so they need no unit."""
    extremes = [
        [extreme.reduceat(samples[: edges[-1]], edges[:-1]) for extreme in (np.maximum, np.minimum)]
        for samples, edges in _blocks_of_epochs(recording)
    ]
    highs, lows = (np.concatenate(parts).reshape(-1, EPOCH_S) for parts in zip(*extremes, strict=True))
    swings = highs - lows
    gap = np.isnan(swings).any(1)
    if not np.any(swings > 0):
        return np.where(gap, "gap", "flat")

    still = swings <= 0.02 * np.median(swings[swings > 0])
    flat = still.mean(1) >= 0.5

    # An amplifier at its limit holds the night's extreme value. The crest of a wave does not last three samples.
    highest, lowest, held = np.nanmax(highs), np.nanmin(lows), []
    margin = 1e-4 * (highest - lowest)
    for samples, edges in _blocks_of_epochs(recording):
        at_limit = (samples >= highest - margin) | (samples <= lowest + margin)
        places = np.flatnonzero(at_limit[2:] & at_limit[1:-1] & at_limit[:-2])
        held.append(np.diff(np.searchsorted(places, edges[::EPOCH_S])))
    clipped = np.concatenate(held) >= 0.01 * EPOCH_S * recording.rate_hz
    return np.select([gap, flat, clipped], ["gap", "flat", "clipped"], "")


def _blocks_of_epochs(recording: Recording) -> Iterator[tuple[Floats, NDArray[np.int64]]]:
    """Yields the samples of some whole epochs, and the index in them at which each second starts or ends."""
    rate_hz = float(recording.rate_hz)
    step = max(1, int(BLOCK / rate_hz / EPOCH_S))
    for first in range(0, recording.epochs, step):
        seconds = np.arange(first * EPOCH_S, min(first + step, recording.epochs) * EPOCH_S + 1)
        edges = np.round(seconds * rate_hz).astype(np.int64)
        yield recording.samples[edges[0] : edges[-1]], edges - edges[0]
