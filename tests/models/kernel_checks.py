"""Every C++ kernel against its formula. As a script, it checks the library that it is given."""

import sys
from functools import partial
from pathlib import Path
from unittest.mock import patch

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from sleepfc_jax.models.layers.kernels import library
from sleepfc_jax.models.layers.kernels.activation import kernel_activation, kernel_moments
from sleepfc_jax.models.layers.kernels.attention import kernel_attention
from sleepfc_jax.models.layers.kernels.convolution import kernel_convolution
from sleepfc_jax.models.layers.kernels.envelope import kernel_envelope
from sleepfc_jax.models.layers.kernels.layer_norm import kernel_layer_norm
from tests.models.reference import assert_is_attention, assert_same, heads, normal


def check_attention():
    # The models' heads have 16, 24, 48, 64 and 128 channels.
    for time, depth, width in [(1, 1, 1), (5, 24, 24), (67, 3, 7), (80, 24, 48), (203, 16, 16), (129, 64, 128)]:
        assert_is_attention(kernel_attention, *heads(time, depth, width))
    assert_is_attention(kernel_attention, *heads(203, 16, 16, size=12), tolerance=1e-3)

    # Every score is far below 0, and for one late query, one late key is far above the first few.
    query, key, value = heads(203, 16, 16)
    query[..., 0], key[..., 0] = 30, -30
    query[:, 150, :, 1] = key[:, 190, :, 1] = 30
    assert_is_attention(kernel_attention, query, key, value, tolerance=1e-3)

    key[0, 100, 1, 3] = np.nan  # training finds a divergence by its NaNs
    is_nan = np.isnan(kernel_attention(query, key, value))
    assert is_nan[0, :, 1].all()
    assert is_nan.mean() == 1 / 4


def check_convolution():
    def plain(x, kernel, bias, padding):
        return jax.lax.conv_general_dilated(x, kernel, [1], [padding], None, None, ("NWC", "WIO", "NWC")) + bias

    cases = [(771, 1, 3, 64, (1, 1)), (37, 50, 3, 80, (1, 1)), (2, 5, 7, 3, (6, 0)), (9, 3, 2, 17, (4, 3))]
    # In Winograd's form, with each remainder of its groups of four steps.
    cases += [(771, 48, 3, 80, (1, 1)), (97, 64, 3, 48, (2, 0)), (100, 144, 3, 50, (0, 0)), (96, 48, 3, 64, (1, 1))]
    # Longer kernels are cut into pieces of three taps, and the last piece may be short.
    cases += [(63, 48, 8, 64, (3, 4)), (301, 48, 7, 50, (6, 0)), (58, 64, 5, 48, (0, 0)), (49, 48, 6, 48, (2, 3))]
    for steps, channels, taps, width, padding in cases:
        inputs = normal(2, steps, channels), normal(taps, channels, width, seed=2), normal(width, seed=3)
        assert_same(partial(kernel_convolution, padding=padding), partial(plain, padding=padding), *inputs)


def check_envelope():
    def plain(signal, kernel, before):
        padding = [(before, len(kernel) - 5 - before)]
        bands = jax.lax.conv_general_dilated(signal, kernel, [5], padding, None, None, ("NWC", "WIO", "NWC"))
        return jnp.log1p(jnp.abs(bands).reshape(2, -1, 5, kernel.shape[2]).sum(2))

    for samples, taps, filters, before in [(25, 45, 16, 20), (6525, 26, 32, 10), (750, 5, 80, 0)]:
        signal = normal(2, samples, 1) * np.float32([1e-3, 1e3])[:, None, None]
        inputs = signal, normal(taps, 1, filters, seed=2)
        assert_same(partial(kernel_envelope, before=before), partial(plain, before=before), *inputs)

    signal[0, 30] = np.nan
    assert np.argwhere(np.isnan(kernel_envelope(signal, inputs[1], 0)).any(2)).tolist() == [[0, 1]]


def check_activation():
    def plain(x, gain, shift, slope, pool):
        x = x * gain + shift
        return jnp.where(x >= 0, x, slope * x).reshape(2, -1, pool, 48).max(2)

    x, gain, shift = normal(2, 1315, 48), normal(2, 1, 48, seed=2), normal(2, 1, 48, seed=3)
    x[:, :13] = 0  # flat signal makes ties
    for pool, slope in [(1, 0.25), (5, -0.4)]:
        inputs = x, gain, shift, np.float32(slope)
        assert_same(partial(kernel_activation, pool=pool), partial(plain, pool=pool), *inputs)
    assert_same(lambda x: jnp.stack(kernel_moments(x)), lambda x: jnp.stack([x, x * x]).mean(2, keepdims=True), x)

    x[0, 22, 5] = np.nan
    assert np.argwhere(np.isnan(kernel_activation(x, gain, shift, np.float32(0.25), 5))).tolist() == [[0, 4, 5]]


def check_layer_norm():
    def plain(x, scale, bias):
        return nn.LayerNorm(0.1, use_fast_variance=False).apply({"params": {"scale": scale, "bias": bias}}, x)

    inputs = 50 + normal(2, 301, 48), normal(48, seed=2), normal(48, seed=3)
    assert_same(partial(kernel_layer_norm, epsilon=0.1), plain, *inputs)


def check_all():
    for check in (check_attention, check_convolution, check_envelope, check_activation, check_layer_norm):
        check()


def check_library(path):
    with patch.object(library, "_loaded", return_value=library.register(path)):
        check_all()


if __name__ == "__main__":
    check_library(Path(sys.argv[1]))
