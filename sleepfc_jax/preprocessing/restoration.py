"""Undoes the faults that a scorer reads through and a model does not: heartbeats, sweat and a narrow low-pass filter.

Each step first tests the signal, and leaves it exactly as it is unless the fault is there.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepfc_jax.formats.recordings.recording import Floats
from sleepfc_jax.preprocessing.filters import ZeroPhase, butterworth
from sleepfc_jax.preprocessing.spectra import welch
from sleepfc_jax.stages import EPOCH_S, EPOCH_SAMPLES, RATE_HZ

_SPIKE = np.array([-1, -1, -1, 1.5, 3, 1.5, -1, -1, -1], np.float32)
"""Responds to a QRS complex at 100 Hz, and hardly to waves that are slower than spindles."""
_LEAST_SKEW = 0.25
"""Fast EEG is symmetrical, and heartbeats all point the same way."""
_REFRACTORY, _BEFORE, _AFTER = 40, 25, 45
"""In samples: the least time between two beats, and the reach of the P and T waves."""
_TEMPLATE_EPOCHS = 20
"""The heartbeat's shape changes when the sleeper turns over."""

_SWEAT_HZ, _DELTA_HZ = (0.25, 0.5), (0.8, 1.6)
_MOST_SWEAT, _SWEAT_EPOCHS = 12, 11
"""EEG's power density in the first band is seldom this many times that in the second, for so many epochs."""

_USUAL_DB = {7: 0, 9: -1, 11: -3, 13: -4, 15: -6, 18: -8, 22: -10, 26: -13, 30: -15, 35: -18}
"""A night's median spectrum by frequency, relative to theta."""
_LOST_DB, _MOST_GAIN_DB = 8, 75
"""No EEG is so far below the usual at 30 Hz. The most gain is what a 16-bit file has room for."""
_MARGIN_DB = {12: 0, 22: 3}
"""Wake has more fast activity than usual. In a night with sleep, the adaptation takes any excess away again."""
_TAPS = 257


class Restoration(NamedTuple):
    polarity: int
    """Which way the heartbeats point. It is 0 if there are none."""
    taps: NDArray[np.float64] | None
    """A filter that gives back the fast activity, if that has been filtered out."""

    @classmethod
    def of(cls, epochs: Floats) -> "Restoration":
        """Takes some of the night's epochs, before any filter."""
        taps = _inverse_filter(epochs)
        spikes = _spikes(epochs.ravel() if taps is None else _convolved(epochs.ravel(), taps)).reshape(epochs.shape)
        squares = spikes**2
        skews = np.mean(squares * spikes, axis=1) / (squares.mean(1) ** 1.5 + 1e-30)
        low, high = np.percentile(skews, (25, 75))
        return cls(int(high > _LEAST_SKEW and low > 0) - int(low < -_LEAST_SKEW and high < 0), taps)

    def apply(self, signal: Floats) -> Floats:
        if self.taps is not None:
            signal = _convolved(signal, self.taps)
        if self.polarity:
            parts = np.array_split(signal, max(1, len(signal) // (_TEMPLATE_EPOCHS * EPOCH_SAMPLES)))
            signal = np.concatenate([_without_heartbeats(part, self.polarity) for part in parts])
        return _without_sweat(signal)


def _inverse_filter(epochs: Floats) -> NDArray[np.float64] | None:
    hz, power = welch(epochs, RATE_HZ, 2 * RATE_HZ, 2 * RATE_HZ)  # shorter windows leak into the stop band
    known = list(_USUAL_DB)
    lack = np.interp(hz, known, list(_USUAL_DB.values())) - 10 * np.log10(np.median(power, axis=0) + 1e-30)
    lack -= np.median(lack[(hz >= 6) & (hz <= 12)])
    if lack[(hz >= 28) & (hz <= 32)].min() < _LOST_DB:
        return None
    lack += np.interp(hz, list(_MARGIN_DB), list(_MARGIN_DB.values()))
    # A filter's loss only grows with frequency, so a dip in the EEG's own spectrum is not filled.
    growing = np.minimum.accumulate(lack[hz <= known[-1]][::-1])[::-1]
    gains_db = np.where(hz[: len(growing)] > 12, growing, 0).clip(0, _MOST_GAIN_DB)
    gains = 10 ** (np.interp(np.fft.rfftfreq(_TAPS, 1 / RATE_HZ), hz[: len(growing)], gains_db) / 20)
    return np.fft.fftshift(np.fft.irfft(gains, _TAPS)) * np.kaiser(_TAPS, 10)


def _without_heartbeats(signal: Floats, polarity: int) -> Floats:
    """Subtracts the mean beat from each beat, allowing for where it falls between two samples."""
    spikes = polarity * _spikes(signal)
    peaks = np.flatnonzero(spikes > 3 * np.median(abs(spikes)))
    peaks = peaks[(peaks >= _REFRACTORY) & (peaks < len(signal) - _AFTER)]
    peaks = peaks[sliding_window_view(spikes, 2 * _REFRACTORY)[peaks - _REFRACTORY].argmax(1) == _REFRACTORY]
    if len(peaks) < len(signal) / RATE_HZ / 3:
        return signal
    before, top, after = (spikes[peaks + step] for step in (-1, 0, 1))
    lateness = (after - before) / (2 * top - before - after)
    terms, places = lateness[:, None] ** np.arange(3), peaks[:, None] + np.arange(-_BEFORE, _AFTER)
    is_usual = top < 2 * np.median(top)  # the others are movements
    beats = signal[places[is_usual]]
    shapes = np.linalg.lstsq(terms[is_usual], beats - beats[:, :1], rcond=None)[0]
    shapes -= shapes[:, -1:] * np.linspace(0, 1, _BEFORE + _AFTER)
    return (signal - np.bincount(places.ravel(), (terms @ shapes).ravel(), len(signal))).astype(np.float32)


def _without_sweat(signal: Floats) -> Floats:
    """Fades a high-pass filter in for as long as there is sweat."""
    tenths = signal.reshape(-1, 10 * EPOCH_S, RATE_HZ // 10) @ np.ones(RATE_HZ // 10, np.float32)
    hz, power = welch(tenths, 10, 10 * EPOCH_S, 1)
    sweat, delta = (power[:, (hz >= low) & (hz <= high)].mean(1) for low, high in (_SWEAT_HZ, _DELTA_HZ))
    around = sliding_window_view(np.pad(sweat > _MOST_SWEAT * delta, _SWEAT_EPOCHS // 2, "reflect"), _SWEAT_EPOCHS)
    if not (is_sweaty := around.mean(1) > 0.5).any():
        return signal
    widened = np.convolve(is_sweaty, np.ones(_SWEAT_EPOCHS))[_SWEAT_EPOCHS // 2 :][: len(is_sweaty)] > 0
    shares = np.interp(np.arange(len(signal)) / EPOCH_SAMPLES - 0.5, np.arange(len(widened)), widened)
    slow = signal - ZeroPhase(butterworth(4, 0.55, "highpass", RATE_HZ))(signal)
    level = ZeroPhase(butterworth(2, 0.05, "lowpass", RATE_HZ))(slow)  # an offset that faded would itself be a wave
    return signal - shares.astype(np.float32) * (slow - level)


def _spikes(signal: Floats) -> Floats:
    return _convolved(signal, _SPIKE)


def _convolved(signal: Floats, taps: NDArray[np.floating]) -> Floats:
    padded = np.pad(signal, len(taps) // 2, "reflect", reflect_type="odd")
    return np.convolve(padded, taps, "valid").astype(np.float32, copy=False)
