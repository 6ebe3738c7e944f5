"""A learned filter bank that shortens the signal for `sleepfc_lite`. It is not in the paper."""

from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sleepfc_jax.models.layers import Features, mean_pool
from sleepfc_jax.models.layers.convolution import Dense, Envelopes
from sleepfc_jax.models.layers.normalisation import BatchNorm
from sleepfc_jax.stages import RATE_HZ


class Stem(nn.Module):
    """The log envelope of each filter's output. Each channel has filters of its own."""

    filters: int
    kernel: int
    band_pass: bool
    """Whether the filters start as band-pass filters, and not as noise."""

    @nn.compact
    def __call__(self, signal: Float[Array, "batch samples channels"], *, train: bool) -> Features:
        first = band_pass_filters if self.band_pass else nn.linear.default_kernel_init
        banks = [
            Envelopes(self.filters, self.kernel, first, name=f"filters_{i}" if i else "filters")(signal[..., i : i + 1])
            for i in range(signal.shape[2])
        ]
        if len(banks) > 1:
            # An envelope loses the sign, which says whether the chin's tone is high or low, and how the eyes move.
            slow = mean_pool(signal, signal.shape[1] // banks[0].shape[1])
            banks.append(Dense(self.filters, use_bias=False, name="levels")(slow))
        return BatchNorm(name="norm")(jnp.concatenate(banks, axis=-1), train=train)


def band_pass_filters(key: Array, shape: Sequence[int], dtype: Any = jnp.float32, out_sharding: Any = None) -> Array:
    """An initialiser: windowed cosines from 0 to 34 Hz, closer together and longer at low frequencies.

    Slow waves are so much larger than the rest that random filters pass little else, and training mends that slowly.
    The gain rises with frequency, to offset the EEG's falling spectrum.
    """
    taps, _, filters = shape
    hz, t = 34 * np.linspace(0, 1, filters) ** 1.4, (np.arange(taps)[:, None] - (taps - 1) / 2) / RATE_HZ
    seconds = np.minimum((taps + 1) / RATE_HZ, 8 / np.maximum(hz, 1))
    window = np.cos(np.pi * np.clip(t / seconds, -0.5, 0.5)) ** 2
    waves = np.cos(2 * np.pi * hz * t + np.pi / 2 * (np.arange(filters) % 2))
    waves -= (hz > 1.5) * np.sum(window * waves, 0) / window.sum(0)  # so that no slow wave leaks into a fast band
    kernel = window * waves
    peaks = np.abs(np.fft.rfft(kernel, 4 * RATE_HZ + taps, axis=0)).max(0)
    return jnp.asarray((kernel * (2 + hz / 2) / np.maximum(peaks, 1e-6))[:, None], dtype)
