"""The JAX side of `envelope.cc`."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from sleepfc_jax.models.layers.kernels.convolution import LAYOUT
from sleepfc_jax.models.layers.kernels.library import call, span_sums_shape

POOL = STRIDE = 5
"""`envelope.cc` has the same numbers."""


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def kernel_envelope(signal: Array, kernel: Array, before: int) -> Array:
    """log(1 + sum(|convolve(signal, kernel)|)), summed over groups of `POOL` steps. The signal has one channel."""
    return _with_signs(signal, kernel, before)[0]


def _with_signs(signal: Array, kernel: Array, before: int) -> Sequence[Array]:
    shape = len(signal), signal.shape[1] // (POOL * STRIDE), kernel.shape[2]
    return call("envelope_forward", [shape, shape], signal, kernel, setting=np.int64(before))


def _forward(signal: Array, kernel: Array, before: int) -> tuple[Array, tuple[Array, ...]]:
    y, signs = _with_signs(signal, kernel, before)
    return y, (signal, kernel, y, signs)


def _backward(before: int, saved: tuple[Array, ...], d_y: Array) -> tuple[Array, Array]:
    signal, kernel, y, signs = saved
    shape = span_sums_shape(y, kernel.size, by_window=False)
    [d_kernel] = call("envelope_backward", [shape], signal, y, signs, d_y, setting=np.int64(before))
    # Training never needs the signal's gradient, so it is left to XLA, which drops what is not used.
    bits = signs.view(jnp.uint32)[:, :, None] << jnp.arange(POOL, dtype=jnp.uint32)[:, None] >> 31
    d_bands = ((d_y * jnp.exp(-y))[:, :, None] * (1 - 2 * bits.astype(y.dtype))).reshape(len(y), -1, y.shape[2])
    padding = len(kernel) - 1 - before, before + STRIDE - 1
    d_signal = lax.conv_general_dilated(d_bands, kernel[::-1].mT, [1], [padding], [STRIDE], None, LAYOUT)
    return d_signal, d_kernel[0, 0].reshape(kernel.shape)


kernel_envelope.defvjp(_forward, _backward)
