"""The JAX side of `convolution.cc`."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
from jaxtyping import Array

from sleepfc_jax.models.layers.kernels.library import WIDEST_VECTOR, call

Padding = tuple[int, int]
LAYOUT = "NWC", "WIO", "NWC"

_PART_STEPS, _MOST_PARTS = 600, 32
"""Threads share the kernel's gradient in parts. Each covers enough steps that adding the parts up costs little."""


def kernel_convolution(x: Array, kernel: Array, bias: Array, padding: Padding) -> Array:
    """A convolution of stride 1 over (batch, steps, channels), with a kernel of (taps, channels, width)."""
    return _convolve(x, _whole_vectors(kernel), _whole_vectors(bias), padding)[..., : len(bias)]


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def _convolve(x: Array, kernel: Array, bias: Array, padding: Padding) -> Array:
    shape = len(x), x.shape[1] + sum(padding) - len(kernel) + 1, len(bias)
    return call("convolution_forward", [shape], x, kernel, bias, setting=np.int64(padding[0]))[0]


def _forward(
    x: CustomVJPPrimal, kernel: CustomVJPPrimal, bias: CustomVJPPrimal, padding: Padding
) -> tuple[Array, tuple[Array, Array, tuple[()] | None]]:
    # The last residual says by its structure alone whether x needs a gradient. The signal itself does not.
    return _convolve(x.value, kernel.value, bias.value, padding), (x.value, kernel.value, () if x.perturbed else None)


def _backward(
    padding: Padding, saved: tuple[Array, Array, tuple[()] | None], d_y: Array | SymbolicZero
) -> tuple[Array | None, ...]:
    if isinstance(d_y, SymbolicZero):
        return None, None, None
    x, kernel, wanted = saved
    taps, channels, width = kernel.shape
    parts = min(math.ceil(len(d_y) * d_y.shape[1] / max(_PART_STEPS, taps * channels)), _MOST_PARTS)
    steps = 0 if wanted is None else x.shape[1]
    shapes = [(len(x), steps, channels + -channels % WIDEST_VECTOR), (1, parts, kernel.size + width)]
    d_x, d_weights = call("convolution_backward", shapes, x, kernel, d_y, setting=np.int64(padding[0]))
    d_kernel, d_bias = d_weights[0, 0, :-width].reshape(kernel.shape), d_weights[0, 0, -width:]
    return d_x[..., :channels] if steps else None, d_kernel, d_bias


_convolve.defvjp(_forward, _backward, symbolic_zeros=True)


def _whole_vectors(x: Array) -> Array:
    missing = -x.shape[-1] % WIDEST_VECTOR
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, missing)]) if missing else x
