"""Brings an exported model back into Flax, to be fine-tuned or built on."""

import copy
import hashlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from sleepfc_jax.catalog import find_model
from sleepfc_jax.config.fields import restore
from sleepfc_jax.data.night import Night
from sleepfc_jax.data.preprocessing import Preprocessing
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.model_file import REMEDY, locate_model, read_model
from sleepfc_jax.scoring.trained_network import TrainedNetwork
from sleepfc_jax.training.initial import Variables, stored_variables
from sleepfc_jax.training.step import Learner

FlaxModel = tuple[nn.Module, Variables]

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
    """Returns the config with the starting model's `stem_kernel`, unless the config has chosen one.

    The starter's differs from the default, and a script may set `train.init` on a config that is already loaded.
    """
    default = find_model(config.model.name).recipe["model"].get("stem_kernel")
    if not (config.train.init and default and config.model.stem_kernel == default):
        return config
    config = copy.deepcopy(config)
    config.model.stem_kernel = read_model(locate_model(config.train.init)).architecture.get("stem_kernel", default)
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
        if replace(self._network.preprocessing, legacy_trimming=preprocessing.legacy_trimming) != preprocessing:
            log.warning(
                "%s was trained with other preprocessing than the config has. To keep the model's own, name it with "
                "--init or in the overrides of load_config, and set no preprocessing fields",
                name,
            )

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

    def check_unseen(self, test_nights: Sequence[Night]) -> None:
        if seen := sorted({night.subject for night in test_nights if self._network.provenance.has_seen(night)}):
            remedy = "Start from a model that has seen none of them, or rename them if they are other people."
            raise InputError(self._network.path, f"it has seen {listing(seen)}, who would be test subjects", remedy)
