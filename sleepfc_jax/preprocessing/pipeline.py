"""Turns a recording into the epochs that a model receives. Training and scoring share this code."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepfc_jax.formats.recordings.recording import Floats, Recording
from sleepfc_jax.preprocessing.dropouts import bridged, padded_share
from sleepfc_jax.preprocessing.faults import Measures
from sleepfc_jax.preprocessing.filters import ZeroPhase, butterworth, notch
from sleepfc_jax.preprocessing.quality import Fidelity, flag_epochs, judge_epochs, lower_edge_hz, measure_amplitude
from sleepfc_jax.preprocessing.resampling import resample
from sleepfc_jax.preprocessing.restoration import Restoration
from sleepfc_jax.preprocessing.spectra import welch
from sleepfc_jax.stages import EPOCH_S, EPOCH_SAMPLES, NO_EEG, RATE_HZ, UNUSABLE, stretches
from sleepfc_jax.system.parallel import in_parallel

_NOTCH_WIDTH_HZ = 1.5
_BLOCK_EPOCHS = 240


@dataclass(frozen=True)
class Preprocessing:
    """The preprocessing settings. A cut-off or `clip` of 0 turns that step off."""

    highpass_hz: float
    lowpass_hz: float
    filter_order: int
    scaling: Literal["none", "iqr", "standard"]
    clip: float
    notch_lines: bool = False
    legacy_trimming: bool = False
    """Behave as format version 1: scale a night before trimming it, and use zeros as context for the trimmed part."""
    restore: bool = False
    """Take out heartbeats and sweat, and undo a narrow low-pass filter."""


AS_RECORDED = Preprocessing(0, 0, 4, "none", 0)


class Prepared(NamedTuple):
    epochs: NDArray[np.float32]
    """(epochs, samples)"""
    flags: NDArray[np.str_]
    warnings: list[str]
    amplitude_uv: float | None
    fidelity: Fidelity


def preprocess(
    recording: Recording,
    settings: Preprocessing,
    keep: Callable[[NDArray[np.str_]], slice] = lambda _: slice(None),
    *,
    detect_non_eeg: bool = True,
    needed: Fidelity | None = None,
) -> Prepared:
    """Prepares every epoch of the recording.

    The scale and the notches are measured only on the epochs that `keep` chooses when it is given the flags.
    `detect_non_eeg` first bridges short dropouts and blanks the epochs that hold no EEG. The papers' protocols do
    neither.
    """
    padding = padded_share(recording)
    recording, share = bridged(recording) if detect_non_eeg else (recording, 0)
    # Each step works in place, so that a recording of many days needs only one copy in memory.
    epochs = resample(recording).reshape(-1, EPOCH_SAMPLES)
    measures = Measures.of(epochs)
    flags, faults = judge_epochs(recording, measures, padding) if detect_non_eeg else (flag_epochs(recording), [])
    usable, kept = np.zeros(len(flags), bool), keep(flags)
    usable[kept] = ~np.isin(flags[kept], UNUSABLE)
    if usable.any():
        _blank(epochs, flags == NO_EEG)
    else:  # the signal is still shown
        usable[kept] = flags[kept] == NO_EEG
    some = epochs[np.flatnonzero(usable)[:: 1 + usable.sum() // 100]]
    hz, powers = welch(some, RATE_HZ, 4 * RATE_HZ, 4 * RATE_HZ)
    typical = np.median(powers, axis=0) if len(some) else np.ones_like(hz)
    _filter(epochs, settings, some, _interference(hz, typical) if settings.notch_lines else [])
    amplitude_uv = measure_amplitude(epochs, usable)
    scale(epochs, usable, settings)

    warnings = list(recording.warnings)
    if recording.unit_warning and settings.scaling == "none":
        warnings.append(recording.unit_warning)
    if padding:
        warnings.append(
            f"{padding:.0%} of each of its records is padding, which suggests that its header overstates the sampling "
            "rate; export it again, at the rate of the amplifier"
        )
    elif share > 1e-4:
        warnings.append(f"{100 * share:.2g}% of its samples were lost in short dropouts, which were bridged")
    with_eeg = usable & (flags != NO_EEG)
    edges_hz = lower_edge_hz(hz, typical) if with_eeg.any() else 0, measures.upper_edge_hz(with_eeg)
    fidelity = Fidelity.of(recording, edges_hz, amplitude_uv)
    warnings += faults + fidelity.warnings(recording, needed or Fidelity())
    return Prepared(epochs, flags, warnings, amplitude_uv, fidelity)


def scale(epochs: NDArray[np.float32], usable: NDArray[np.bool_], settings: Preprocessing) -> None:
    """Scales and clips the epochs in place. The scale is measured on the usable ones."""
    if settings.scaling != "none" and usable.any():
        centre, spread = _centre_and_spread(epochs, usable, settings.scaling)
        epochs -= centre
        epochs /= spread or 1
    if settings.clip:
        epochs.clip(-settings.clip, settings.clip, out=epochs)


def _blank(epochs: NDArray[np.float32], lost: NDArray[np.bool_]) -> None:
    """Draws a straight line across each lost stretch, so that it neither rings in the filters nor serves as context."""
    for start, stop in zip(*stretches(lost), strict=True):
        ends = [*epochs[:start][-1:, -1], *epochs[stop:][:1, 0]]
        for epoch, (first, last) in enumerate(itertools.pairwise(np.linspace(ends[0], ends[-1], stop - start + 1))):
            epochs[start + epoch] = np.linspace(first, last, EPOCH_SAMPLES)


def _filter(epochs: NDArray[np.float32], settings: Preprocessing, some: Floats, lines_hz: list[float]) -> None:
    """Applies any restoration, and then the Butterworth and notch filters both ways, so that nothing is shifted."""
    cutoffs = {"highpass": settings.highpass_hz, "lowpass": settings.lowpass_hz}
    order = settings.filter_order
    sections = [section for kind, hz in cutoffs.items() if hz for section in butterworth(order, hz, kind, RATE_HZ)]
    sections += [notch(hz, _NOTCH_WIDTH_HZ, RATE_HZ) for hz in lines_hz]
    steps: list[Callable[[Floats], Floats]] = [Restoration.of(some).apply] if settings.restore and len(some) else []
    if not (steps := steps + ([ZeroPhase(sections)] if sections else [])):
        return
    # Each block is filtered with a margin, in which the filters settle. A low cut-off takes longer to do so.
    margin = math.ceil(max(120, 20 / min(filter(None, cutoffs.values()), default=1)) / EPOCH_S)
    size = max(_BLOCK_EPOCHS, 8 * margin)
    # The margins are copied first, because the neighbouring blocks are overwritten.
    blocks = [
        (epochs[:start][-margin:].copy(), epochs[start : start + size], epochs[start + size :][:margin].copy())
        for start in range(0, len(epochs), size)
    ]

    def filter_block(parts: tuple[NDArray[np.float32], ...]) -> None:
        before, block, _ = parts
        signal = functools.reduce(lambda so_far, step: step(so_far), steps, np.concatenate(parts).ravel())
        block[:] = signal[before.size :][: block.size].reshape(block.shape)

    in_parallel(filter_block, blocks)


def _interference(hz: NDArray[np.floating], typical: Floats) -> list[float]:
    """Returns the frequencies of narrow spectral peaks that persist through the night.

    The brain produces no such peaks above the spindle band, so they are interference.
    """
    around = sliding_window_view(np.pad(typical, 8, "edge"), 17)  # 2 Hz either side
    tall = np.flatnonzero((typical > np.maximum(around[:, 7], around[:, 9])) & (typical >= 3 * np.median(around, 1)))
    peaks: list[float] = []
    for candidate in hz[tall[np.argsort(-typical[tall])]]:
        if all(abs(candidate - taller) >= _NOTCH_WIDTH_HZ for taller in peaks):
            peaks.append(float(candidate))
    return sorted(peak for peak in peaks if 17 <= peak <= 45)


def _centre_and_spread(epochs: NDArray[np.float32], usable: NDArray[np.bool_], scaling: str) -> tuple[float, float]:
    if scaling == "standard":
        means = epochs.mean(1, dtype=np.float64)[usable]
        variances = [epochs[i : i + _BLOCK_EPOCHS].var(1, np.float64) for i in range(0, len(epochs), _BLOCK_EPOCHS)]
        return float(means.mean()), math.sqrt(np.concatenate(variances)[usable].mean() + means.var())
    # A seventh of the samples is plenty, and NumPy sorts faster than it selects three ranks.
    low, median, high = np.percentile(np.sort(epochs[usable, ::7], axis=None), [25, 50, 75], overwrite_input=True)
    return float(median), float(high - low)
