"""Layers that any model may use. Those with a path for each kind of device have their own modules here."""

import functools
import math
from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sleepfc_jax.models.layers import platform

Features = Float[Array, "batch time width"]
Levels = Sequence[Float[Array, "batch _time width"]]
"""Features at several scales, each with its own number of steps."""


def parameter(module: nn.Module, name: str, init: nn.initializers.Initializer, shape: tuple[int, ...]) -> Array:
    """As `module.param`, which traces `init` at each use to check the shape. That is half the time to trace a model."""
    known: Array | None = module.get_variable("params", name)
    return known if known is not None and known.shape == shape else module.param(name, init, shape)


def widened(x: Array) -> Array:
    """Converts to at least float32, for sums that would be inaccurate in bfloat16."""
    return x.astype(jnp.promote_types(x.dtype, jnp.float32))


def softmax(x: Array, axis: int = -1) -> Array:
    """A softmax that computes in float32, and rounds in the same way on any number of devices.

    XLA turns a division by a broadcast into a product for one device but not for several. Training would amplify
    that last bit until the folds' results differed, so the product is written out.
    """
    weights = jnp.exp(widened(x) - jax.lax.stop_gradient(x.max(axis, keepdims=True)))
    return (weights * jnp.reciprocal(weights.sum(axis, keepdims=True))).astype(x.dtype)


def max_pool(x: Features, size: int) -> Float[Array, "batch pooled width"]:
    if size == 1:
        return x
    if platform.target().platform == "tpu":  # there a reshape pads each group of steps to a whole tile
        return nn.max_pool(pad_to_multiple(x, size), (size,), (size,))
    return _groups(x, size).max(2)


def overlapping_max_pool(x: Features, kernel: int, stride: int, padding: int) -> Float[Array, "batch pooled width"]:
    """Matches PyTorch's max pooling. Pairwise maxima have a much faster gradient on a CPU than `reduce_window`."""
    length, shared = (x.shape[1] + 2 * padding - kernel) // stride + 1, math.gcd(kernel, stride)
    x = pad_to_multiple(jnp.pad(x, ((0, 0), (padding, padding), (0, 0)), constant_values=-jnp.inf), shared)
    x = functools.reduce(jnp.maximum, jnp.split(x.reshape(len(x), -1, shared * x.shape[2]), shared, axis=2))
    covered = 1
    while shift := min(covered, kernel // shared - covered):  # each round doubles the groups that a step covers
        x, covered = jnp.maximum(x[:, shift:], x[:, :-shift]), covered + shift
    return x[:, :: stride // shared][:, :length]


def mean_pool(x: Features, size: int) -> Float[Array, "batch pooled width"]:
    return _groups(x, size).mean(2) if size > 1 else x


def pad_to_multiple(x: Features, size: int) -> Float[Array, "batch padded width"]:
    """Repeats the last step, so that pooling loses nothing of the epoch that carries the label."""
    missing = -x.shape[1] % size
    return jnp.pad(x, ((0, 0), (0, missing), (0, 0)), mode="edge") if missing else x


def _groups(x: Features, size: int) -> Float[Array, "batch pooled size width"]:
    # On a CPU, a reshape is faster than reduce_window, above all in the backward pass.
    return pad_to_multiple(x, size).reshape(x.shape[0], -1, size, x.shape[2])
