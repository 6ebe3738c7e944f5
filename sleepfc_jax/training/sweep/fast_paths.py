"""Compares the fast paths with the plain formulas, on the devices that will run them.

cuDNN's and the TPU's kernels have never been run by this project, and the C++ kernels are built by the user's compiler.
"""

import dataclasses
import functools
import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sleepfc_jax.errors import one_line
from sleepfc_jax.models.layers import platform
from sleepfc_jax.models.layers.attention import Call, attention, batched_attention
from sleepfc_jax.models.layers.convolution import Envelopes, convolve
from sleepfc_jax.models.layers.kernels import library
from sleepfc_jax.models.layers.normalisation import Activation, LayerNorm, Moments
from sleepfc_jax.training.step import Learner
from sleepfc_jax.training.sweep.devices import Placement
from sleepfc_jax.training.sweep.runtime import compiling, keeping_small_programs, lacking_memory

_EXACT, _ROUNDED = 1e-3, 2e-2
"""The largest relative errors, for products in float32 and for those in bfloat16."""

log = logging.getLogger(__name__)


class Comparison(NamedTuple):
    path: str
    case: str
    error: float | None
    """The largest relative error, over the result and its gradients."""
    fault: str | None


class _Case(NamedTuple):
    path: str
    name: str
    function: Callable[..., Array]
    shapes: tuple[tuple[int, ...], ...]
    """Of its inputs. The first axis of each is the batch, if the batch may be split over devices."""
    dtype: str = "float32"
    precision: str | None = None


def _convolution(x: Array, kernel: Array, bias: Array) -> Array:
    return convolve(x, kernel, bias, 1, 1, (1, 1))


def _activation(x: Array, gain: Array, shift: Array, slope: Array) -> Array:
    return sum(Moments.of(x), jnp.asarray(Activation(5).apply({"params": {"negative_slope": slope}}, x, gain, shift)))


def _layer_norm(x: Array, scale: Array, bias: Array) -> Array:
    return jnp.asarray(LayerNorm().apply({"params": {"scale": scale, "bias": bias}}, x))


def _envelopes(signal: Array, kernel: Array) -> Array:
    return jnp.asarray(Envelopes(32, 25).apply({"params": {"kernel": kernel}}, signal))


_CPU_CASES = (
    _Case("cpu_kernel", "attention", attention, ((2, 131, 2, 16),) * 3),
    _Case("cpu_kernel", "convolution", _convolution, ((2, 301, 16), (5, 16, 80), (80,))),
    _Case("cpu_kernel", "Winograd's convolution", _convolution, ((2, 301, 48), (8, 48, 80), (80,))),
    _Case("cpu_kernel", "batch norm and pooling", _activation, ((2, 300, 48), (2, 1, 48), (2, 1, 48), ())),
    _Case("cpu_kernel", "layer norm", _layer_norm, ((2, 300, 48), (48,), (48,))),
    _Case("cpu_kernel", "envelopes", _envelopes, ((2, 750, 1), (25, 1, 32))),
)
_compared: dict[tuple[str, platform.Target, _Case], Comparison] = {}


def checked(placement: Placement, learners: Iterable[Learner]) -> tuple[Placement, dict[str, str]]:
    """Returns a placement that avoids the paths that failed, and the reason for each."""
    known = {each.path for each in _compared.values() if each.fault}
    faults = {each.path: f"{each.case}: {each.fault}" for each in compare(placement, learners) if each.fault}
    for path in sorted(faults.keys() - known):
        log.warning(
            "the fast path %s failed its check on this %s (%s), so a slower one is used. Please report this, with the "
            "output of `sleepfc check`",
            *(path, placement.devices[0].device_kind, faults[path]),
        )
    return dataclasses.replace(placement, refused=frozenset(faults)), faults


def compare(placement: Placement, learners: Iterable[Learner], *, afresh: bool = False) -> list[Comparison]:
    """Compares each fast path that these models would take. A process does so once for each kind of device."""
    keys = [(placement.devices[0].device_kind, placement.target, case) for case in _cases(placement, learners)]
    if new := [key for key in keys if afresh or key not in _compared]:
        with compiling("a check of the fast paths"), keeping_small_programs():
            _compared.update({key: _compare(placement, key[2]) for key in new})
    return [_compared[key] for key in keys]


def _cases(placement: Placement, learners: Iterable[Learner]) -> Sequence[_Case]:
    with platform.tracing_for(placement.target):
        if platform.is_cpu():
            return _CPU_CASES if library.usable() else ()

    # A kernel may refuse one length and take another, so each is tried at the model's own sizes.
    def case(call: Call, precision: str | None) -> _Case:
        query, name = (batch, *call.query_shape), "attention over {} steps, {} heads of {}".format(*call.query_shape)
        shapes = query, query, (*query[:3], call.width)
        return _Case(call.path, f"{name}, in {call.dtype}", attention, shapes, call.dtype, precision)

    batch = len(placement.devices) // placement.slots * 2
    cases = (
        case(call, learner.matmul_precision)
        for learner in learners
        for call in sorted(learner.attention_calls(placement.target))
        if call.path in ("cudnn", "pallas")
    )
    return list(dict.fromkeys(cases))


def _compare(placement: Placement, case: _Case) -> Comparison:
    rng, plain = np.random.default_rng(0), batched_attention if case.function is attention else case.function
    # Numbers with few bits have exact products, so both sides find the same maximum when they pool.
    inputs = [np.asarray(rng.normal(size=shape), jnp.bfloat16).astype(case.dtype) for shape in case.shapes]
    counted = np.ones((), np.float32)
    if case.function is attention:
        # In every other window all the scores are far below 0, so even one key of unmasked padding would outweigh them.
        # Rounding would swamp those windows' gradients, so only their results are compared.
        inputs[0][1::2, ..., 0], inputs[1][1::2, ..., 0] = 8, -round(case.shapes[0][-1] ** 0.5)
        counted = (np.arange(len(inputs[0])) % 2 == 0).astype(np.float32)[:, None, None, None]
    with platform.tracing_for(platform.PLAIN):
        quickly = {"xla_backend_optimization_level": 0} if placement.target.platform == "cpu" else {}
        formula = jax.jit(
            functools.partial(_with_gradients, plain, "highest", counted),
            compiler_options=placement.compiler_options | quickly,
        )
        expected = formula([x.astype(np.float32) for x in inputs])
    try:
        axes = [0 if shape else None for shape in case.shapes]
        fast = placement.map(
            lambda _, x, *__: _with_gradients(case.function, case.precision, counted, x), axes, donate=False
        )
        unused = np.zeros(placement.slots, np.int32)
        found = jax.device_get(fast(unused, [np.stack([x] * placement.slots) for x in inputs], unused, None))
    except Exception as error:  # drivers and compilers raise many types of error
        if lacking_memory(error) == "cpu":
            raise
        return Comparison(case.path, case.name, None, f"it raised {one_line(error)}")
    errors = [_relative_error(ours, theirs) for slots, theirs in zip(found, expected, strict=True) for ours in slots]
    if not np.isfinite(errors).all():
        return Comparison(case.path, case.name, None, "its results are not finite")
    is_exact = case.dtype == "float32" and (case.path == "cpu_kernel" or case.precision == "highest")
    fault = None if max(errors) < (_EXACT if is_exact else _ROUNDED) else f"it is {max(errors):.1%} off the formula"
    return Comparison(case.path, case.name, max(errors), fault)


def _with_gradients(
    function: Callable[..., Array], precision: str | None, weights: np.ndarray, inputs: Sequence[Array]
) -> list[Array]:
    with jax.default_matmul_precision(precision):
        result, backward = jax.vjp(function, *inputs)
        return [result, *backward((weights * np.random.default_rng(1).normal(size=result.shape)).astype(result.dtype))]


def _relative_error(found: Any, expected: Any) -> float:
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
