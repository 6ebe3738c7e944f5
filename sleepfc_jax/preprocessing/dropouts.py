"""Bridges the packets that a wireless amplifier has lost. They arrive as NaN, or as zeros under an offset."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.formats.recordings.recording import BLOCK, Floats, LazySamples, Recording
from sleepfc_jax.stages import stretches

_LONGEST_S = 1
"""A longer dropout is a gap."""
_JUMP = 10
"""Zeros are a dropout if the signal jumps to them and back by this many times its largest usual change."""
_CHANCE = 1e-4
"""Up to this share, single zeros are taken for the signal's own."""


def bridged(recording: Recording) -> tuple[Recording, float]:
    """Returns the recording with straight lines across its short dropouts, and the share of it that they were."""
    samples, longest = recording.samples, int(_LONGEST_S * recording.rate_hz)
    step, change = steps_uv(recording)

    def read(start: int, stop: int) -> tuple[Floats, int, bool]:
        before = min(start, longest + 1)
        block = samples[start - before : stop + longest + 1]
        lost, own = _lost(block, step, change), slice(before, before + stop - start)
        if not lost.any():
            return block[own], 0, False
        starts, stops = stretches(lost)
        is_short = (stops - starts <= longest) & (stops - starts < len(block))
        short, block = _marked(len(block), starts[is_short], stops[is_short]), np.where(lost, np.nan, block)
        if short.any():
            ends = np.union1d(starts[starts > 0] - 1, stops[stops < len(block)])
            block[short] = np.interp(np.flatnonzero(short), ends, block[ends])
        return block[own], int(short[own].sum()), True

    if len(samples) <= BLOCK:
        mended, count, changed = read(0, len(samples))
        return dataclasses.replace(recording, samples=mended) if changed else recording, count / len(samples)
    counts, changes = zip(
        *(read(at, min(at + BLOCK, len(samples)))[1:] for at in range(0, len(samples), BLOCK)), strict=True
    )
    lazy = LazySamples(len(samples), lambda start, stop: read(start, stop)[0])
    return dataclasses.replace(recording, samples=lazy) if any(changes) else recording, sum(counts) / len(samples)


def steps_uv(recording: Recording) -> tuple[float, float]:
    """Returns the least change between two samples, which is the file's resolution, and the largest usual change."""
    starts = np.linspace(0, len(recording.samples), 32, endpoint=False, dtype=int)
    changes = np.concatenate([abs(np.diff(recording.samples[start : start + 1000])) for start in starts])
    changes = changes[changes > 0]
    return (float(changes.min()), float(np.percentile(changes, 80))) if changes.size else (0, 0)


def _lost(block: Floats, step: float, change: float) -> NDArray[np.bool_]:
    missing = np.isnan(block)
    starts, stops = stretches((block <= step) & (block >= -step))
    # A run at an end of the block has one neighbour, which stands for both.
    before = block[np.where(starts > 0, starts - 1, stops % len(block))]
    after = block[np.where(stops < len(block), stops, starts - 1)]
    jumps = (np.minimum(abs(before), abs(after)) > _JUMP * change) & (np.sign(before) == np.sign(after))
    if jumps.sum() < _CHANCE * len(block):
        jumps &= stops - starts > 1
    return missing | _marked(len(block), starts[jumps], stops[jumps]) if jumps.any() else missing


def _marked(length: int, starts: NDArray[np.intp], stops: NDArray[np.intp]) -> NDArray[np.bool_]:
    edges = np.zeros(length + 1, bool)
    edges[starts] = edges[stops] = True
    return np.logical_xor.accumulate(edges[:-1])
