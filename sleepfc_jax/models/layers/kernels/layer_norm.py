"""The JAX side of `layer_norm.cc`."""

import functools

import jax
import numpy as np
from jaxtyping import Array

from sleepfc_jax.models.layers.kernels.library import call, span_sums_shape


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def kernel_layer_norm(x: Array, scale: Array, bias: Array, epsilon: float) -> Array:
    """Layer norm over the channels of (batch, steps, channels)."""
    return call("layer_norm_forward", [x.shape], x, scale, bias, setting=np.float32(epsilon))[0]


def _forward(x: Array, scale: Array, bias: Array, epsilon: float) -> tuple[Array, tuple[Array, Array]]:
    return kernel_layer_norm(x, scale, bias, epsilon), (x, scale)


def _backward(epsilon: float, saved: tuple[Array, Array], d_y: Array) -> tuple[Array, Array, Array]:
    shapes = [d_y.shape, *[span_sums_shape(d_y, by_window=False)] * 2]
    d_x, d_scale, d_bias = call("layer_norm_backward", shapes, *saved, d_y, setting=np.float32(epsilon))
    return d_x, d_scale[0, 0], d_bias[0, 0]


kernel_layer_norm.defvjp(_forward, _backward)
