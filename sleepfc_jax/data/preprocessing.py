"""Turns a recording into the epochs that a model receives. Training and scoring share this code."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import signal as dsp
from scipy.ndimage import median_filter

from sleepfc_jax.data.quality import UNUSABLE, flag_epochs
from sleepfc_jax.formats.recording import Recording
from sleepfc_jax.stages import EPOCH_SAMPLES, RATE_HZ

_NOTCH_WIDTH_HZ = 1.5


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


class Prepared(NamedTuple):
    epochs: NDArray[np.float32]
    """(epochs, samples)"""
    flags: NDArray[np.str_]
    warnings: list[str]


def preprocess(recording: Recording, settings: Preprocessing, kept: slice = slice(None)) -> Prepared:
    """Prepares every epoch of the recording. The scale and the notches are measured on the `kept` epochs alone."""
    flags = flag_epochs(recording)
    usable = np.zeros(len(flags), bool)
    usable[kept] = ~np.isin(flags[kept], UNUSABLE)
    epochs = _filter(resample(recording).reshape(-1, EPOCH_SAMPLES), settings, usable)
    if settings.scaling != "none" and usable.any():
        centre, spread = _centre_and_spread(epochs[usable], settings.scaling)
        epochs = (epochs - centre) / (spread or 1)
    if settings.clip:
        epochs = np.clip(epochs, -settings.clip, settings.clip)

    warnings = list(recording.warnings)
    if recording.unit_warning and settings.scaling == "none":
        warnings.append(recording.unit_warning)
    if recording.rate_hz < 70:
        warnings.append(f"it is sampled at {float(recording.rate_hz):g} Hz, so it lacks the fast activity of wake")
    return Prepared(epochs.astype(np.float32, copy=False), flags, warnings)


def resample(recording: Recording) -> NDArray[np.float32]:
    """Returns the complete epochs, resampled to 100 Hz with an anti-aliasing filter."""
    samples, length = recording.samples, recording.epochs * EPOCH_SAMPLES
    if (missing := np.isnan(samples)).any():
        # Filling a gap with the median keeps the filters from ringing at its edges.
        samples = np.where(missing, 0 if missing.all() else np.median(samples[~missing]), samples)
    ratio = Fraction(RATE_HZ / recording.rate_hz).limit_denominator(100_000)
    if ratio != 1:
        samples = dsp.resample_poly(samples, ratio.numerator, ratio.denominator, padtype="mean")
    return np.pad(samples[:length], (0, max(0, length - len(samples))), mode="edge")


def _filter(epochs: NDArray[np.float32], settings: Preprocessing, usable: NDArray[np.bool_]) -> NDArray[np.float32]:
    """Applies the Butterworth and notch filters, forwards and backwards so that there is no phase shift."""
    cutoffs = {"highpass": settings.highpass_hz, "lowpass": settings.lowpass_hz}
    sections = [
        dsp.butter(settings.filter_order, hz, kind, fs=RATE_HZ, output="sos") for kind, hz in cutoffs.items() if hz
    ]
    if settings.notch_lines and usable.any():
        lines = _interference(epochs[np.flatnonzero(usable)[:: 1 + usable.sum() // 100]])
        sections += [np.concatenate(dsp.iirnotch(hz, hz / _NOTCH_WIDTH_HZ, RATE_HZ)) for hz in lines]
    if not sections:
        return epochs
    return dsp.sosfiltfilt(np.vstack(sections), epochs.ravel()).astype(np.float32).reshape(epochs.shape)


def _interference(epochs: NDArray[np.float32]) -> NDArray[np.float64]:
    """Returns the frequencies of narrow spectral peaks that persist through the night.

    The brain produces no such peaks above the spindle band, so they are interference.
    """
    hz, power = dsp.welch(epochs, RATE_HZ, nperseg=4 * RATE_HZ, noverlap=0)
    typical = np.median(power, axis=0)
    around = median_filter(typical, 17, mode="nearest")  # 2 Hz either side
    peaks, _ = dsp.find_peaks(typical, height=3 * around, distance=6)
    return hz[peaks][(hz[peaks] >= 17) & (hz[peaks] <= 45)]


def _centre_and_spread(epochs: NDArray[np.float32], scaling: str) -> tuple[float, float]:
    if scaling == "standard":
        return float(epochs.mean(dtype=np.float64)), float(epochs.std(dtype=np.float64))
    low, median, high = np.percentile(epochs[:, ::7], [25, 50, 75])  # a seventh of the samples is plenty
    return float(median), float(high - low)
