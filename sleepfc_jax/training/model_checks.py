"""Traces a config's model before any data is read, and says what is wrong with it. Nothing is compiled."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from sleepfc_jax.catalog import Registration, find_model
from sleepfc_jax.config.fields import in_phase, phases
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.stages import STAGES
from sleepfc_jax.system.user_code import explaining_errors, user_line
from sleepfc_jax.training import initial
from sleepfc_jax.training.code_hashes import Code, computation_hash, describe_code, network_hash
from sleepfc_jax.training.graph.tracing import NotCoveredError, network_graph
from sleepfc_jax.training.step import Batch, Learner

_SIZES = "docs/reference.md says how the sizes must fit together."
_REMEDY = "docs/own-models.md says what each part receives and must return."

_last_hashes: dict[tuple[Any, ...], dict[str, str]] = {}


def checked_learner(config: ConfigDict) -> tuple[Learner, Code | None]:
    """Also returns the record of the user's code, if the model has any."""
    code = None
    if own := find_model(config.model.name).registration:
        if 0 in phases(config):
            _check_code(in_phase(config, 0), own)
        code = _check_code(config, own)
    try:
        learner = Learner.of(config)
        first = Learner.of(in_phase(config, phases(config)[0])).blank_state.variables
        variables, window = learner.blank_state.variables, learner.window
    except (TypeError, ValueError, LookupError, ZeroDivisionError) as error:
        cause = f"these sizes don't make a model ({str(error).splitlines()[0]})"
        raise InputError("config.model", cause, _SIZES) from error
    _, labelled, heads, _ = learner.logits_shape
    if jax.tree.map(np.shape, first) != jax.tree.map(np.shape, variables):
        cause = f"the parameters of {config.model.name} depend on the window's length, so it can't have a phase 0"
        raise InputError("train.phase0.epochs", cause, "Set it to 0.")
    if labelled != window.labelled:
        raise InputError("window.labels", f"{config.model.name} can't label {window.labels!r}", _SIZES)
    if any(head not in range(heads * window.votes) for head in config.heads):
        raise InputError("heads", f"the model has {heads * window.votes}", "Count them from 0.")
    if config.train.freeze_pyramid and own and own.module and variables["params"].keys().isdisjoint(learner.frozen):
        remedy = f"Give the part to freeze one of these names: {listing(learner.frozen or ['extractor'])}."
        raise InputError("--freeze-pyramid", f"{config.model.name} has no feature extractor", remedy)
    return learner, code


def graph_warning(config: ConfigDict, learner: Learner) -> str | None:
    try:
        network_graph(learner.module, learner.window)
    except NotCoveredError as error:
        return (
            f"{config.model.name} can't be exported for NumPy or ONNX, because {error}. "
            "It can still be trained, and scored with --backend jax"
        )
    return None


def _check_code(config: ConfigDict, own: Registration) -> Code:
    """Traces each of the user's parts alone, so that a message can name the one at fault."""
    with explaining_errors(own.place, "the network", _REMEDY):
        learner = Learner.of(config)
        hashes, window = network_hash(learner), learner.window
    size, key = config.train.batch_size, np.zeros(2, np.uint32)
    batch = Batch._make((window.zeros(size), np.zeros((size, window.labelled), np.int32), np.float32(1)))

    def traced(part: str, function: Callable[..., Any], *arguments: Any) -> Any:
        with explaining_errors(own.place, f"the {part}", _REMEDY):
            digest, shapes = computation_hash(function, *arguments)
        if own.module or part in ("loss", "optimizer", "augmentation"):
            hashes[part] = digest
        return shapes

    def expect(part: str, function: Any, result: Any, *wanted: int | str) -> None:
        shape = getattr(result, "shape", None)
        fits = shape is not None and len(shape) == len(wanted)
        if not (fits and all(n == found or isinstance(n, str) for n, found in zip(wanted, shape or (), strict=True))):
            found = f"a {type(result).__name__}" if shape is None else f"the shape {shape}"
            cause = f"the {part} returns {found}, where ({', '.join(map(str, wanted))}) is needed"
            cause += f" for {size} windows with window.epochs={window.epochs} and window.labels={window.labels!r}"
            cause += f". Each window has {window.channels} channels, on its last axis" * (window.channels > 1)
            raise InputError(_last_line(function) or own.place, cause, _REMEDY)

    variables = traced("initialisation", lambda key: initial.initialised(learner.module, window, key)[1], key)
    if not variables["params"]:
        raise InputError(own.place, "the network has no parameters", _REMEDY)

    def logits_of(variables: initial.Variables, signal: jax.Array, *, train: bool) -> Any:
        rngs = {"params": jax.numpy.asarray(key)} if train else None
        return learner.module.apply(variables, signal, train=train, rngs=rngs, mutable=list(variables))[0]

    for part, train in (("network in scoring", False), ("network in training", True)):
        logits = traced(part, lambda *given, train=train: logits_of(*given, train=train), variables, batch.signal)
        expect("network", type(learner.module).__call__, logits, size, window.labelled, "heads", len(STAGES))
    logits = jax.ShapeDtypeStruct(logits.shape, np.float32)
    if own.augment:
        expect("augmentation", own.augment, traced("augmentation", own.augment, key, batch.signal), *batch.signal.shape)
    if own.loss:
        losses = traced("loss", own.loss, logits, batch.labels, np.ones((len(STAGES),) * 2, np.float32))
        expect("loss", own.loss, losses, *batch.labels.shape)

    def updated(params: dict[str, Any], rate: jax.Array) -> Any:
        optimiser = learner.optimiser(params, rate)
        return optimiser.update(params, optimiser.init(params), params)

    if own.optimizer:
        traced("optimizer", updated, {"network": variables["params"], "loss_weights": np.zeros(())}, np.float32(1))
    _forget_if_changed(learner, size, hashes)
    traced("training step", learner.step, learner.blank_state, batch)
    return describe_code(learner, hashes)


def _forget_if_changed(learner: Learner, batch_size: int, hashes: dict[str, str]) -> None:
    """In a notebook, a helper can change while the module's class stays the same. JAX would keep its old traces."""
    key = (
        learner.module,
        learner.window,
        learner.own,
        learner.frozen,
        learner.rate_factors,
        learner.weight_decay,
        batch_size,
    )
    if _last_hashes.get(key, hashes) != hashes:
        jax.clear_caches()
        initial.shapes.cache_clear()
        network_graph.cache_clear()
    _last_hashes[key] = dict(hashes)


def _last_line(function: Any) -> str | None:
    """Where the function returns, if it is the user's."""
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    return user_line([(code.co_filename, max(line or 0 for *_, line in code.co_lines()))]) if code else None
