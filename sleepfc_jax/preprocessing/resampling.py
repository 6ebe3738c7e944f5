"""Brings a recording to the models' sampling rate, a block at a time."""

from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepfc_jax.formats.recordings.recording import BLOCK, Floats, Recording, blocks, thinned
from sleepfc_jax.stages import EPOCH_SAMPLES, RATE_HZ
from sleepfc_jax.system.parallel import in_parallel

_LARGEST_PRODUCT = 100_000
"""The weights are a matrix of about `up` by `down`. Usual rates give a small one, and the rest are left to SciPy."""
_FEWEST_OUTPUTS, _PIECE = 16, 1 << 17


def resample(recording: Recording) -> Floats:
    """Returns a new array with the whole epochs at 100 Hz. It uses an anti-aliasing filter."""
    samples, result = recording.samples, np.empty(recording.epochs * EPOCH_SAMPLES, np.float32)
    up, down = Fraction(RATE_HZ / recording.rate_hz).limit_denominator(100_000).as_integer_ratio()
    fill, mean = _levels(recording)

    # A block starts at a multiple of `down`, so that it starts on an output sample. Its margins cover the filter.
    step, margin = (down * -(-length // down) for length in (BLOCK, 10 * max(up, down) // up + 1))
    done = 0
    for start in range(0, len(samples), step):
        before = min(start, margin)
        block = samples[start - before : start + step + margin]
        if fill is not None:
            block = np.where(np.isnan(block), fill, block)
        if up != down:  # the filter pads with zeros, so without the mean it would make a step at each end
            block = resample_poly(block - mean, up, down)
            block += mean
        part = block[before * up // down :][: min(step * up // down, len(result) - done)]
        result[done : done + len(part)] = part
        done += len(part)
    result[done:] = result[done - 1]
    return result


def _levels(recording: Recording) -> tuple[np.float32 | None, np.float32]:
    """Returns the value that fills any gaps, and the mean after filling. The median keeps filters from ringing."""
    total, missing = 0.0, 0
    for block in blocks(recording.samples):
        is_missing = np.isnan(block)
        total += float((block[~is_missing] if is_missing.any() else block).sum(dtype=np.float64))
        missing += int(np.count_nonzero(is_missing))
    length = len(recording.samples)
    fill = float(np.median(thinned(recording.samples, BLOCK))) if 0 < missing < length else 0.0
    return np.float32(fill) if missing else None, np.float32((total + fill * missing) / length)


def resample_poly(signal: NDArray[np.float32], up: int, down: int) -> NDArray[np.float32]:
    """As `scipy.signal.resample_poly`, for `up` and `down` without a common factor."""
    if up * down > _LARGEST_PRODUCT:
        import scipy.signal

        return np.asarray(scipy.signal.resample_poly(signal, up, down))

    half = 10 * max(up, down)
    taps = np.sinc(np.arange(-half, half + 1) / max(up, down)) * np.kaiser(2 * half + 1, 5)
    taps = np.pad(up * taps / taps.sum(), 1)  # an index beyond either end is clipped to a zero

    # Each row of outputs is the same matrix times a row of inputs. The rows of inputs overlap by twice `reach`.
    repeats, reach = -(-_FEWEST_OUTPUTS // up), half // up + 1
    outputs, step = repeats * up, repeats * down
    offsets = np.arange(outputs) * down - np.arange(-reach, step + reach)[:, None] * up
    weights = taps.take(offsets + half + 1, mode="clip").astype(np.float32)
    inputs = sliding_window_view(np.pad(signal, (reach, reach + -len(signal) % step)), len(weights))[::step]
    result, rows = np.empty((len(inputs), outputs), np.float32), -(-_PIECE // step)
    pieces = [slice(start, start + rows) for start in range(0, len(inputs), rows)]
    in_parallel(lambda piece: np.matmul(inputs[piece].copy(), weights, out=result[piece]), pieces)
    return result.ravel()[: -(-len(signal) * up // down)]
