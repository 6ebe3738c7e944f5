"""The JAX side of `convolution.cc`."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sleepfc_jax.models.kernels.library import WIDEST_VECTOR, call

Padding = tuple[int, int]

_PART_STEPS, _MOST_PARTS = 600, 32
"""Threads share the kernel's gradient in parts. Each covers enough steps that adding the parts up costs little."""


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def kernel_convolution(x: Array, kernel: Array, bias: Array, padding: Padding) -> Array:
    """A convolution of stride 1 over (batch, steps, channels), with a kernel of (taps, channels, width)."""
    taps, _, width = kernel.shape
    kernel, bias = _whole_vectors(kernel), _whole_vectors(bias)
    shape = len(x), x.shape[1] + sum(padding) - taps + 1, len(bias)
    return call("convolve", [shape], x, kernel, bias, before=np.int64(padding[0]))[0][..., :width]


def _forward(x: Array, kernel: Array, bias: Array, padding: Padding) -> tuple[Array, tuple[Array, Array]]:
    return kernel_convolution(x, kernel, bias, padding), (x, kernel)


def _backward(padding: Padding, saved: tuple[Array, Array], d_y: Array) -> tuple[Array, Array, Array]:
    x, kernel = saved
    before, after = padding
    taps, channels, width = kernel.shape
    d_x = kernel_convolution(d_y, kernel[::-1].mT, jnp.zeros(channels, x.dtype), (taps - 1 - before, taps - 1 - after))
    parts = min(math.ceil(len(d_y) * d_y.shape[1] / max(_PART_STEPS, taps * channels)), _MOST_PARTS)
    wide = _whole_vectors(d_y)
    [d_kernel] = call("kernel_gradient", [(parts, taps, channels, wide.shape[2])], x, wide, before=np.int64(before))
    return d_x, d_kernel.sum(0)[..., :width], d_y.sum((0, 1))


kernel_convolution.defvjp(_forward, _backward)


def _whole_vectors(x: Array) -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % WIDEST_VECTOR)])
