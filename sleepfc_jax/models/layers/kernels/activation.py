"""The JAX side of `activation.cc`."""

import functools

import jax
from jaxtyping import Array

from sleepfc_jax.models.layers.kernels.library import call, span_sums_shape


@jax.custom_vjp
def kernel_moments(x: Array) -> tuple[Array, Array]:
    """The means of x and of its square over each window's steps."""
    sums, squares = call("sums", [span_sums_shape(x)] * 2, x)
    return sums[:, :1] / x.shape[1], squares[:, :1] / x.shape[1]


def _moments_backward(x: Array, d_moments: tuple[Array, Array]) -> tuple[Array]:
    d_mean, d_square = (d / x.shape[1] for d in d_moments)
    return (d_mean + 2 * d_square * x,)


kernel_moments.defvjp(lambda x: (kernel_moments(x), x), _moments_backward)


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def kernel_activation(x: Array, gain: Array, shift: Array, slope: Array, pool: int) -> Array:
    """max_pool(prelu(x * gain + shift)). Gain and shift are (batch, 1, channels), and `pool` divides the steps."""
    return call("activation_forward", [(len(x), x.shape[1] // pool, x.shape[2])], x, gain, shift, slope)[0]


def _forward(x: Array, gain: Array, shift: Array, slope: Array, pool: int) -> tuple[Array, tuple[Array, ...]]:
    return kernel_activation(x, gain, shift, slope, pool), (x, gain, shift, slope)


def _backward(_: int, saved: tuple[Array, ...], d_y: Array) -> tuple[Array, ...]:
    shapes = [saved[0].shape, *[span_sums_shape(d_y)] * 2, span_sums_shape(d_y, by_window=False)]
    d_x, d_gain, d_shift, d_slope = call("activation_backward", shapes, *saved, d_y)
    return d_x, d_gain[:, :1], d_shift[:, :1], d_slope[0, 0].sum()


kernel_activation.defvjp(_forward, _backward)
