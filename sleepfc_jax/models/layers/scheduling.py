"""Running a batch a few windows at a time, so that their activations stay in a CPU's cache."""

import math
from collections.abc import Callable
from typing import TypeVar

import flax.linen as nn
import jax
from jaxtyping import Array, Float

from sleepfc_jax.models.layers import platform
from sleepfc_jax.models.layers.attention import LONG

M = TypeVar("M", bound=nn.Module)

_GROUP = 4
"""With fewer windows, the threads spend much of their time waiting for each other."""


def in_groups(batch: Float[Array, "batch ..."]) -> Float[Array, "groups windows ..."]:
    return batch.reshape(-1, math.gcd(len(batch), _GROUP), *batch.shape[1:])


def group_by_group(function: Callable[[M, Array], Array], module: M, x: Float[Array, "batch time width"]) -> Array:
    """`function(module, x)`, for a function that attends over time and in which windows don't affect each other.

    On a CPU, long windows go through in groups. The backward pass computes their activations again, all but the
    attention, which is the costly part. `remat` alone saves nothing there: outside a loop, XLA moves the second
    computation up beside the first.
    """
    if not platform.is_cpu() or x.shape[1] < LONG or module.is_initializing():
        return function(module, x)

    def one(module: M, _: None, group: Array) -> tuple[None, Array]:
        return None, function(module, group)

    again = nn.remat(one, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names("attention"))
    _, results = nn.scan(again, variable_broadcast="params", split_rngs={"dropout": True})(module, None, in_groups(x))
    return jax.lax.collapse(results, 0, 2)
