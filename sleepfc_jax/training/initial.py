"""The variables that a model starts with: random ones, or those of an exported model."""

import functools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import flax.core
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array

from sleepfc_jax.models.layers import platform
from sleepfc_jax.models.layers.convolution import Conv, Dense, Envelopes
from sleepfc_jax.stages import EPOCH_SAMPLES

Variables = dict[str, Any]
"""Flax's collections: `params` and `batch_stats`."""

_PLAIN_LAYERS = nn.Dense, Conv, Dense, Envelopes
"""Their kernel is their first parameter, and its last axis is the output."""
_TRUNCATED_SPREAD = 0.87962566103423978
"""The standard deviation of a normal distribution that is cut off at ±2."""
_GAINS = {
    # Batch norm undoes the size of these, so larger ones only turn more slowly under Adam's steps.
    r".*(block_\d+|taps.*)/conv_.*": 3.0,
    # The signal's features then outweigh the position code, which changes when the window grows.
    r".*(lateral|fuse)_\d+": 1.7,
    # Each post-norm layer starts close to the identity, which takes the place of a warm-up.
    r"encoder/.*/(value|hidden)": 0.17,
    r"encoder/.*/out": 0.06,
    r".*": 3**-0.5,  # PyTorch's variance
}
"""The size of SleepFC's kernels, relative to Flax's. The first pattern that matches the module's path applies."""


class FirstPass(NamedTuple):
    logits: Array
    variables: Variables
    default_kernels: dict[tuple[str, ...], None]
    """The paths of the modules whose kernel has the default initialiser. As keys, they can be returned from `jit`."""


@functools.lru_cache(16)
def shapes(module: nn.Module, epochs: int) -> FirstPass:
    """Traces the model on one window, without running it."""
    traced: FirstPass = _first_pass.eval_shape(module, epochs, np.zeros(2, np.uint32))
    return traced


def first_variables(module: nn.Module, epochs: int, key: Array) -> Variables:
    """Returns what Flax's `init` does, but much sooner.

    `init` draws each kernel from a key of its own, and XLA compiles a random generator for each. That takes as long as
    compiling the training step. Here, all the kernels with the default initialiser share one compiled generator.
    """
    traced = shapes(module, epochs)
    leaves = flatten_dict(traced.variables)
    wanted = {path: leaves["params", *path, "kernel"].shape for path in traced.default_kernels}
    arrays = jax.device_get(_all_but_default_kernels(module, epochs, key))
    most = max(map(math.prod, wanted.values()), default=0)
    for path, shape in wanted.items():
        scope = functools.reduce(flax.core.Scope.push, path, flax.core.bind({}, {"params": key}))
        # A long draw begins with the numbers of a short one from the same key.
        noise = np.asarray(jax.random.truncated_normal(scope.make_rng("params"), -2, 2, (most,), jnp.float32))
        spread = np.sqrt(np.float32(1 / math.prod(shape[:-1]))) / np.float32(_TRUNCATED_SPREAD)
        arrays["params", *path, "kernel"] = spread * noise[: math.prod(shape)].reshape(shape)
    return {"batch_stats": {}, **unflatten_dict(arrays)}


def rescaled(variables: Variables) -> Variables:
    """Turns Flax's initial weights into those that we chose for SleepFC, whose paper gives none."""
    params = flatten_dict(variables["params"], sep="/")
    for name, kernel in params.items():
        module, _, kind = name.rpartition("/")
        if kind != "kernel":
            continue
        if kernel.ndim == 3 and kernel.shape[1] == 1:
            # Slow waves are so large that random filters of the EEG pass little else. These favour the faster ones.
            tilt = np.geomspace(1, 1 / 9, len(kernel), dtype=np.float32)[::-1, None, None]
            params[name] = scipy.fft.idct(tilt * scipy.fft.dct(kernel, axis=0), axis=0)
        else:
            params[name] = kernel * next(gain for path, gain in _GAINS.items() if re.fullmatch(path, module))
    return variables | {"params": unflatten_dict(params, sep="/")}


def stored_variables(arrays: Mapping[str, np.ndarray], like: Variables) -> Variables:
    """Arranges an exported model's arrays as Flax does. It raises ValueError unless they have the shapes of `like`."""
    variables: Variables = {"batch_stats": {}} | unflatten_dict(arrays, sep="/")
    if jax.tree.map(np.shape, variables) != jax.tree.map(np.shape, like):
        raise ValueError("its arrays don't have the shapes of its layers")
    return variables


@functools.partial(jax.jit, static_argnums=(0, 1))
def _all_but_default_kernels(module: nn.Module, epochs: int, key: Array) -> dict[tuple[str, ...], Array]:
    first = _first_pass(module, epochs, key)  # what is not returned is not compiled
    left_out = {("params", *path, "kernel") for path in first.default_kernels}
    return {path: array for path, array in flatten_dict(first.variables).items() if path not in left_out}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _first_pass(module: nn.Module, epochs: int, key: Array) -> FirstPass:
    found: dict[tuple[str, ...], None] = {}

    def watch(method: Callable[..., Any], args: Any, options: Any, context: Any) -> Any:
        result, layer = method(*args, **options), context.module
        is_default = getattr(layer, "kernel_init", None) is nn.linear.default_kernel_init
        if is_default and isinstance(layer, _PLAIN_LAYERS) and layer.has_variable("params", "kernel"):
            found[layer.path] = None
        return result

    with platform.tracing_for(platform.PLAIN), nn.intercept_methods(watch):
        logits, variables = module.init_with_output(key, jnp.zeros((1, epochs, EPOCH_SAMPLES)), train=False)
    return FirstPass(logits, {"batch_stats": {}, **variables}, found)
