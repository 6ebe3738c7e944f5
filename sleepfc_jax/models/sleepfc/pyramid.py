"""The convolutional feature pyramid (section II-B)."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sleepfc_jax.models.layers import Features, max_pool, platform
from sleepfc_jax.models.layers.convolution import Conv, Dense, Envelopes
from sleepfc_jax.models.layers.normalisation import Activation, BatchNorm, Moments, PerChannel
from sleepfc_jax.stages import RATE_HZ

LEVELS = 3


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


class Stem(nn.Module):
    """A learned filter bank and its log envelope. Not in the paper: it shortens the signal for `sleepfc_lite`."""

    filters: int
    kernel: int
    band_pass: bool
    """Whether the filters start as band-pass filters, and not as noise."""

    @nn.compact
    def __call__(self, signal: Float[Array, "batch samples 1"], *, train: bool) -> Features:
        first = band_pass_filters if self.band_pass else nn.linear.default_kernel_init
        return BatchNorm(name="norm")(Envelopes(self.filters, self.kernel, first, name="filters")(signal), train=train)


class SqueezeExcite(nn.Module):
    """A gate for each channel, from the channels' means over the window."""

    reduction: int

    @nn.compact
    def __call__(self, means: PerChannel) -> PerChannel:
        width = means.shape[-1]
        squeezed = nn.relu(nn.Dense(max(1, width // self.reduction), name="squeeze")(means))
        return nn.sigmoid(nn.Dense(width, name="excite")(squeezed))


class ConvBlock(nn.Module):
    """Convolution, batch norm and PReLU, `depth` times, with squeeze-and-excitation before the last PReLU."""

    width: int
    depth: int
    kernel: int
    reduction: int
    pool: int = 1

    @nn.compact
    def __call__(self, x: Float[Array, "batch time channels"], *, train: bool) -> Features:
        for i in range(self.depth):
            x = Conv(self.width, self.kernel, use_bias=False, name=f"conv_{i}")(x)  # batch norm would cancel a bias
            # Batch norm and the gate both scale whole channels, so they share one pass over the model's largest arrays.
            moments, is_last = Moments.of(x), i == self.depth - 1
            gain, shift = BatchNorm(name=f"norm_{i}").affine(moments, train=train)
            if is_last:
                gate = SqueezeExcite(self.reduction, name="gate")(moments.mean * gain + shift)
                gain, shift = gain * gate, shift * gate
            x = Activation(self.pool if is_last else 1, name=f"prelu_{i}")(x, gain, shift)
        return x


class FeaturePyramid(nn.Module):
    """Blocks with max-pooling between them. The last three, brought to one width, are F3, F4 and F5."""

    block_widths: Sequence[int]
    block_depths: Sequence[int]
    pools: Sequence[int]
    kernel: int
    reduction: int
    width: int

    @nn.compact
    def __call__(self, x: Float[Array, "batch time channels"], *, train: bool) -> list[Features]:
        levels: list[Features] = []
        blocks = zip(self.block_widths, self.block_depths, (*self.pools, 1), strict=True)
        for i, (width, depth, pool) in enumerate(blocks):
            is_level = i >= len(self.block_widths) - LEVELS
            # If only the next block reads a block's output, pooling is fused with the activation.
            block = ConvBlock(width, depth, self.kernel, self.reduction, 1 if is_level else pool, name=f"block_{i}")
            run = partial(ConvBlock.__call__, train=train)
            # The first block has the largest activations, so an accelerator computes them again and doesn't keep them.
            x = run(block, x) if i or platform.is_cpu() else nn.remat(run)(block, x)
            if is_level:
                levels.append(Dense(self.width, name=f"lateral_{len(levels)}")(x))
                x = max_pool(x, pool)
        return levels
