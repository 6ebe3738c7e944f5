"""Brings an exported model back into JAX: to fine-tune it, to build on it, or to score with it."""

import copy
import hashlib
import logging
import threading
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from sleepfc_jax.config import default_config
from sleepfc_jax.config.fields import restore
from sleepfc_jax.data.cache import cache_folder
from sleepfc_jax.data.labelled_night import Epochs, LabelledNight
from sleepfc_jax.data.windows import Floats
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.evaluator.readout import Readout
from sleepfc_jax.formats.stored.model_file import REMEDY, ModelFile, locate_model, read_model
from sleepfc_jax.preprocessing.pipeline import Preprocessing
from sleepfc_jax.scoring.ensemble import TrainedNetwork
from sleepfc_jax.system.progress import Status, show
from sleepfc_jax.training.initial import Variables, stored_variables
from sleepfc_jax.training.step import Learner
from sleepfc_jax.training.sweep.devices import FoldPerDevice
from sleepfc_jax.training.sweep.engine import Engine, Predict
from sleepfc_jax.training.sweep.fast_paths import checked
from sleepfc_jax.training.sweep.runtime import keep_compiled_code, lacking_memory

FlaxModel = tuple[nn.Module, Variables]
_CPU_BATCH, _ACCELERATOR_BATCH = 4, 32
"""A larger batch is no faster on a CPU, and a night's last batch is padded to the full size."""

log = logging.getLogger(__name__)


def as_flax(path: Path) -> FlaxModel:
    file = TrainedNetwork(path).file  # which has checked the description
    try:
        learner = Learner.of(restore(file.settings))
        variables = stored_variables(file.arrays, learner.blank_state.variables)
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise InputError(path, f"its parameters and description don't fit together ({error})", REMEDY) from error
    return learner.module, jax.tree.map(jnp.asarray, variables)


def with_its_stem(config: ConfigDict) -> ConfigDict:
    """Gives a config with the default first filters those of its starting model, and the restoration that they expect.

    `load_config` has done so already, unless a script has set `train.init` afterwards.
    """
    if not config.train.init or (now := config.model.get("stem_kernel")) is None:
        return config
    own = read_model(locate_model(config.train.init))
    if now == default_config(config.model.name).model.stem_kernel != own.architecture.get("stem_kernel", now):
        config = copy.deepcopy(config)
        config.model.stem_kernel = own.architecture["stem_kernel"]
        config.preprocessing.restore |= own.preprocessing["restore"]
    return config


class StartingModel:
    def __init__(self, config: ConfigDict, learner: Learner) -> None:
        name = config.train.init
        self._network = TrainedNetwork(locate_model(name))
        try:
            self.variables = stored_variables(self._network.file.arrays, learner.blank_state.variables)
        except ValueError as error:
            remedy = "Leave out the --config.model flags."
            raise InputError(name, "its parameters don't fit the config's model", remedy) from error
        preprocessing = Preprocessing(**config.preprocessing)
        # Neither of these changes what a clean epoch looks like.
        harmless: dict[str, Any] = {"legacy_trimming": preprocessing.legacy_trimming, "restore": preprocessing.restore}
        if replace(self._network.preprocessing, **harmless) != preprocessing:
            log.warning(
                "%s was trained with other preprocessing than the config has. To keep the model's own, name it with "
                "--init or in the overrides of load_config, and set no preprocessing fields",
                name,
            )

    @property
    def readout(self) -> Readout:
        return self._network.readout

    @property
    def record(self) -> dict[str, Any]:
        """The entry for the run's `config.json`. A fine-tuned model counts as having seen this model's data too."""
        provenance = self._network.provenance
        return {
            "sha256": hashlib.sha256(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(self.variables))).hexdigest(),
            "simulated": provenance.simulated,
            "subjects": sorted(provenance.subjects),
            "digests": sorted(provenance.digests),
            **({"datasets": sorted(provenance.datasets)} if provenance.datasets else {}),
        }

    def check_unseen(self, test_nights: Sequence[LabelledNight]) -> None:
        if seen := sorted({night.subject for night in test_nights if self._network.provenance.has_seen(night)}):
            remedy = "Start from a model that has seen none of them, or rename them if they are other people."
            raise InputError(self._network.path, f"it has seen {listing(seen)}, who would be test subjects", remedy)


class JaxBackend:
    """Networks of the same sizes share one compiled program, so a run's folds are compiled once."""

    def __init__(self, file: ModelFile) -> None:
        config = restore(file.settings)
        config.full_precision = True  # an accelerator's shorter products would disagree with NumPy
        keep_compiled_code(cache_folder(config.data))
        learner, device = Learner.of(config), jax.local_devices()[0]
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
