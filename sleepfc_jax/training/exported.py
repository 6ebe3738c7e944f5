"""Brings an exported model back into JAX: to build on it, or to score with it."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from sleepfc_jax.catalog import REGISTERED
from sleepfc_jax.config.fields import restore
from sleepfc_jax.data.cache import cache_folder
from sleepfc_jax.data.epochs import Epochs
from sleepfc_jax.data.windows import Floats, Window
from sleepfc_jax.errors import InputError
from sleepfc_jax.evaluator.network import explaining_damage
from sleepfc_jax.formats.stored.model_file import ModelFile, read_model
from sleepfc_jax.scoring.ensemble import TrainedNetwork
from sleepfc_jax.system.progress import Status, show
from sleepfc_jax.system.user_code import explaining_errors
from sleepfc_jax.training.code_hashes import changed_code, describe_code, network_hash
from sleepfc_jax.training.graph.tracing import network_graph
from sleepfc_jax.training.initial import Variables, stored_variables
from sleepfc_jax.training.step import Learner
from sleepfc_jax.training.sweep.devices import FoldPerDevice
from sleepfc_jax.training.sweep.engine import Engine, Predict
from sleepfc_jax.training.sweep.fast_paths import checked
from sleepfc_jax.training.sweep.runtime import keep_compiled_code, lacking_memory

FlaxModel = tuple[nn.Module, Variables]
_CPU_BATCH, _ACCELERATOR_BATCH = 4, 32
"""A larger batch is no faster on a CPU, and a night's last batch is padded to the full size."""


def as_flax(path: Path) -> FlaxModel:
    file = TrainedNetwork(path, None).file  # which has checked the description
    with explaining_damage(path, passing=InputError):
        learner = _learner(file, _config(file))
        variables = stored_variables(file.arrays, learner.blank_state.variables)
    return learner.module, jax.tree.map(jnp.asarray, variables)


def with_graph(path: Path) -> ModelFile:
    """Gives a graph to the model of an earlier version."""
    module, _ = as_flax(path)
    return replace(file := read_model(path), graph=network_graph(module, Window.of(file.settings)))


def _config(file: ModelFile) -> ConfigDict:
    """A user's code is needed only if it has a network of its own."""
    if file.has_own_network and file.name not in REGISTERED:
        remedy = "Give --config the file that registers it. In Python, call `load_config` or `register_model` first."
        raise InputError(file.name, "JAX needs this model's code, and it has not been registered", remedy)
    return restore(file.settings | {"model": file.architecture | {"name": file.network}})


def _learner(file: ModelFile, config: ConfigDict) -> Learner:
    if not (file.has_own_network and file.registered):
        return Learner.of(config)
    own, remedy = REGISTERED[file.name].registration, "Register the code that this model was trained with."
    with explaining_errors(file.name, "the network", remedy):
        now = describe_code(learner := Learner.of(config), network_hash(learner))
    if own and changed_code(file.registered, now, only="network"):
        raise InputError(own.place, f"the network of {file.name} has changed since this model was trained", remedy)
    return learner


class JaxBackend:
    """Networks of the same sizes share one compiled program, so a run's folds are compiled once."""

    def __init__(self, file: ModelFile) -> None:
        config = _config(file)
        config.full_precision = True  # an accelerator's shorter products would disagree with NumPy
        keep_compiled_code(cache_folder(config.data))
        learner, device = _learner(file, config), jax.local_devices()[0]
        self._variables = stored_variables(file.arrays, learner.blank_state.variables)
        size = _CPU_BATCH if device.platform == "cpu" else _ACCELERATOR_BATCH
        self._engine = Engine(learner, checked(FoldPerDevice((device,)), [learner])[0], size)

    def logits(self, nights: Sequence[Epochs]) -> list[Floats]:
        request = Predict(self._variables, nights, lambda done, total: show(Status("Staging", done, total)))
        try:
            return self._engine.predict({0: request}, threading.Event())[0]
        except Exception as error:
            if not (platform := lacking_memory(error)):
                raise
            remedy = "Close the other programs that use it, or score with --backend numpy."
            raise InputError("--backend jax", f"the {platform.upper()} ran out of memory", remedy) from error
