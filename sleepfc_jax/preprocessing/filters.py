"""Recursive filters. A filter is a list of second-order sections, each `(b0, b1, b2, 1, a1, a2)` as in SciPy."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepfc_jax.formats.recordings.recording import Floats

Section = tuple[float, ...]

_FORGOTTEN = 1e-8
"""A filter's memory is the number of samples in which its response falls to this share."""
_LONGEST_MEMORY = 20_000
"""Filters with a longer one, which at 100 Hz means a cut-off below about 0.04 Hz, are left to SciPy."""


def butterworth(order: int, hz: float, kind: str, rate_hz: float) -> list[Section]:
    """`kind` is `highpass` or `lowpass`."""
    k = math.tan(math.pi * hz / rate_hz)
    gain, sign = (k, 1) if kind == "lowpass" else (1, -1)
    sections: list[Section] = [(gain, sign * gain, 0, 1 + k, k - 1, 0)] * (order % 2)
    for pair in reversed(range(order // 2)):
        damping = 2 * k * math.sin(math.pi * (2 * pair + 1) / (2 * order))
        zeros = gain**2, 2 * sign * gain**2, gain**2
        sections.append((*zeros, 1 + damping + k**2, 2 * k**2 - 2, 1 - damping + k**2))
    return [tuple(value / section[3] for value in section) for section in sections]


def notch(hz: float, width_hz: float, rate_hz: float) -> Section:
    gain = 1 / (1 + math.tan(math.pi * width_hz / rate_hz))
    middle = -2 * gain * math.cos(2 * math.pi * hz / rate_hz)
    return gain, middle, gain, 1, middle, 2 * gain - 1


class ZeroPhase:
    """Filters forwards and backwards, as `scipy.signal.sosfiltfilt` does.

    NumPy can't run a recursion sample by sample, so this multiplies the spectra of overlapping pieces instead.
    """

    def __init__(self, sections: Sequence[Section]) -> None:
        self._sections = np.array(sections, float)
        self._edge = 3 + 3 * sum(2 if section[5] else 1 for section in sections)
        slowest_pole = max(0.5, *(np.abs(np.roots(section[3:])).max() for section in sections))
        self._memory = math.ceil(math.log(_FORGOTTEN) / math.log(min(slowest_pole, 1 - 1e-12))) + self._edge
        self._piece = 1 << (6 * min(self._memory, _LONGEST_MEMORY)).bit_length()
        delays = np.exp(-2j * np.pi * np.fft.rfftfreq(self._piece)) ** np.arange(3)[:, None]
        if self._memory <= _LONGEST_MEMORY:
            self._response = np.prod(self._sections[:, :3] @ delays / (self._sections[:, 3:] @ delays), axis=0)

    def __call__(self, signal: Floats) -> Floats:
        edge, memory = self._edge, self._memory
        if memory > _LONGEST_MEMORY:
            import scipy.signal

            return np.asarray(scipy.signal.sosfiltfilt(self._sections, signal), np.float32)
        before, after = 2 * signal[0] - signal[edge:0:-1], 2 * signal[-1] - signal[::-1][1 : edge + 1]
        samples, step = np.concatenate([before, signal, after]), self._piece - 2 * memory
        padded = np.pad(samples, (memory, memory + -len(samples) % step), "edge")
        pieces = sliding_window_view(padded, self._piece)[::step]
        both_ways = _through(np.abs(self._response).astype(np.float32) ** 2, pieces, pieces.mean(1, keepdims=True))
        result = both_ways[:, memory:-memory].ravel()[: len(samples)]
        # SciPy starts the backward pass from the forward pass's last value, so at the end the passes are separate.
        result[-memory:] = self._one_way(self._one_way(samples[-2 * memory :])[::-1])[::-1][-memory:]
        return result[edge:-edge]

    def _one_way(self, samples: Floats) -> Floats:
        """Filters a short signal, as if it had always had its first value."""
        piece = np.pad(samples, (0, self._piece - len(samples)), constant_values=samples[0])
        return _through(self._response, piece, samples[:1])[: len(samples)]


def _through(response: NDArray[np.inexact], pieces: Floats, level: Floats) -> Floats:
    """Multiplies spectra. A steady level goes round the transform, where it would only add to the rounding."""
    spectra = np.fft.rfft(pieces - level, norm="ortho")  # with the default norm, NumPy computes in float64
    spectra *= response
    result = np.asarray(np.fft.irfft(spectra, norm="ortho"), np.float32)
    result += level * response[0].real
    return result
