"""The variables that a model starts with: random ones, or those of an exported model."""

import functools
import re
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import scipy.fft
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array

from sleepfc_jax.data.windows import Window
from sleepfc_jax.models.layers import platform

Variables = dict[str, Any]
"""Flax's collections: `params`, `batch_stats`, and any others that a user's module has."""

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


def initialised(module: nn.Module, window: Window, key: Array) -> tuple[Array, Variables]:
    with platform.tracing_for(platform.PLAIN):
        logits, variables = module.init_with_output(key, jax.numpy.zeros((1, *window.shape)), train=False)
    # What `sow` records is a tuple. It is a result of the model, and no part of it.
    kept = {kind: tree for kind, tree in variables.items() if tuple not in map(type, flatten_dict(tree).values())}
    return logits, {"params": {}, "batch_stats": {}, **nn.meta.unbox(kept)}


def without_params(variables: Variables) -> Variables:
    return {"batch_stats": {}} | {kind: tree for kind, tree in variables.items() if kind != "params"}


@functools.lru_cache(16)
def shapes(module: nn.Module, window: Window) -> tuple[jax.ShapeDtypeStruct, Variables]:
    """The shapes of the logits for one window, and of the variables. The model is only traced."""
    logits, variables = jax.eval_shape(functools.partial(initialised, module, window), np.zeros(2, np.uint32))
    return logits, variables


# Each kernel has a random generator of its own, and optimising them all would take longer than it saves.
@functools.partial(jax.jit, static_argnums=(0, 1), compiler_options={"xla_backend_optimization_level": 1})
def first_variables(module: nn.Module, window: Window, key: Array) -> Variables:
    return initialised(module, window, key)[1]


def rescaled(variables: Variables, channels: int = 1) -> Variables:
    """Turns Flax's initial weights into those that we chose for SleepFC, whose paper gives none."""
    params = flatten_dict(variables["params"])
    reads_all_channels = None if "stem" in variables["params"] else "pyramid/block_0/conv_0"
    for name, kernel in params.items():
        module, kind = "/".join(name[:-1]), name[-1]
        if kind != "kernel":
            continue
        if kernel.ndim == 3 and kernel.shape[1] == (channels if module == reads_all_channels else 1):
            # Slow waves are so large that random filters of the EEG pass little else. These favour the faster ones.
            tilt = np.geomspace(1, 1 / 9, len(kernel), dtype=np.float32)[::-1, None, None]
            params[name] = scipy.fft.idct(tilt * scipy.fft.dct(kernel, axis=0), axis=0)
        else:
            params[name] = kernel * next(gain for path, gain in _GAINS.items() if re.fullmatch(path, module))
    return variables | {"params": unflatten_dict(params)}


def stored_variables(arrays: Mapping[str, np.ndarray], like: Variables) -> Variables:
    """Arranges an exported model's arrays as Flax does. It raises ValueError unless they have the shapes of `like`."""
    paths = {"/".join(path): (path, np.shape(x)) for path, x in flatten_dict(like).items()}  # a name may have a slash
    if {name: shape for name, (_, shape) in paths.items()} != {name: x.shape for name, x in arrays.items()}:
        raise ValueError("its arrays don't have the shapes of its layers")
    return {kind: {} for kind in like} | unflatten_dict({path: arrays[name] for name, (path, _) in paths.items()})
