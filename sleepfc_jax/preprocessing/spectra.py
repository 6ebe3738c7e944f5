"""The spectra of prepared epochs: their power in a fixed set of bands, a filter that changes it, and a spectrogram.

The bands and the filter use the cosine transform of each epoch on its own. So an epoch's result is the same in any
window, and the filter leaves no step at an epoch's edges.
"""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepfc_jax.formats.recordings.recording import Floats
from sleepfc_jax.stages import EPOCH_S, EPOCH_SAMPLES, RATE_HZ

_EDGES_HZ = np.array([0.4, 1, 1.6, 2.5, 4, 6, 8, 9.5, 11, 12.5, 14, 16, 19, 23, 28, 35])
"""The bands are narrowest where alpha and spindles must be told apart. Stored models depend on these edges."""
_HZ = np.arange(EPOCH_SAMPLES) / (2 * EPOCH_S)
_LOG_HZ, _LOG_CENTRES = np.log(np.maximum(_HZ, _EDGES_HZ[0])), np.log(_EDGES_HZ[:-1] * _EDGES_HZ[1:]) / 2
BANDS = len(_EDGES_HZ) - 1

Powers = NDArray[np.float64]
"""Natural logarithms of power. The last axis has one value for each band."""
RANGE_HZ = (0.5, 30)


def band_powers(epochs: NDArray[np.float32]) -> Powers:
    edges = np.searchsorted(_HZ, _EDGES_HZ)
    squares = np.square(dct(epochs)[:, : edges[-1]], dtype=np.float64)
    powers: Powers = np.log(np.add.reduceat(squares, edges[:-1], axis=1) / np.diff(edges) + 1e-30)
    return powers


def filtered(epochs: NDArray[np.float32], change: Powers) -> NDArray[np.float32]:
    """Adds `change` to the band powers of each epoch. The gain varies smoothly between the centres of the bands."""
    gain = np.exp(np.interp(_LOG_HZ, _LOG_CENTRES, change).astype(np.float32) / 2)
    return idct(dct(epochs) * gain)


def spectrogram(epochs: NDArray[np.float32], has_signal: NDArray[np.bool_]) -> tuple[Powers, float]:
    """Returns log power from 0 to 1 by epoch and frequency, or NaN without a signal, and the decibels that 1 is."""
    spectra = [welch(epochs[i : i + 500], RATE_HZ, 4 * RATE_HZ, 2 * RATE_HZ) for i in range(0, len(epochs), 500)]
    shown = (spectra[0][0] >= RANGE_HZ[0]) & (spectra[0][0] <= RANGE_HZ[1])
    levels = np.log(np.vstack([power[:, shown] for _, power in spectra]) + 1e-30)
    low, high = np.percentile(levels[has_signal], [3, 98]) if has_signal.any() else (0, 1)
    scaled = np.where(has_signal[:, None], np.clip((levels - low) / (high - low or 1), 0, 1), np.nan)
    return scaled, float(10 * (high - low) / np.log(10))


def welch(rows: Floats, rate_hz: float, length: int, step: int) -> tuple[NDArray[np.floating], Floats]:
    """Returns frequencies, and each row's power density from Hann windows of an even `length`, `step` samples apart."""
    segments, window = sliding_window_view(rows, length, axis=1)[:, ::step], np.hanning(length + 1)[:-1]
    spectra = np.fft.rfft((segments - segments.mean(2, keepdims=True)) * window.astype(np.float32), norm="ortho")
    power = (spectra.real**2 + spectra.imag**2).mean(1) * float(length / (rate_hz * window @ window))
    power[:, 1:-1] *= 2
    return np.fft.rfftfreq(length, 1 / rate_hz), power


def dct(rows: Floats) -> Floats:
    """The orthonormal cosine transform of rows of an even length, through an FFT of that length (Makhoul 1980)."""
    length = rows.shape[1]
    spectra = np.fft.rfft(np.concatenate([rows[:, ::2], rows[:, ::-2]], axis=1), norm="ortho") * _turns(length)
    return np.concatenate([spectra.real, -spectra.imag[:, -2:0:-1]], axis=1)


def idct(rows: Floats) -> Floats:
    """The inverse of `dct`."""
    half = rows.shape[1] // 2
    spectra = np.zeros((len(rows), half + 1), np.complex64)
    spectra.real, spectra.imag[:, 1:] = rows[:, : half + 1], -rows[:, : half - 1 : -1]
    spectra *= 1 / _turns(2 * half)
    shuffled, result = np.fft.irfft(spectra, norm="ortho"), np.empty(rows.shape, np.float32)
    result[:, ::2], result[:, ::-2] = shuffled[:, :half], shuffled[:, half:]
    return result


@functools.cache
def _turns(length: int) -> NDArray[np.complex64]:
    k = np.arange(length // 2 + 1)
    return (np.exp(-0.5j * np.pi * k / length) * np.where(k, np.sqrt(2), 1)).astype(np.complex64)
