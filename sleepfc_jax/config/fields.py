"""Gives a config in other forms: as a flat dictionary to store and compare, and as each phase of training sees it."""

import copy
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from sleepfc_jax.catalog import MODELS
from sleepfc_jax.config.defaults import default_config, shared_defaults
from sleepfc_jax.config.pool import add_dataset, datasets_named, unpooled

_FREE_TO_CHANGE = {
    "data.dir",
    "data.hypnogram_dir",
    "data.cache_dir",
    "data.ahi.table",
    "cv.splits",
    "resident",
    "checkpoint_seconds",
    "train.init",
    "train.tensorboard",
}
"""These may change when a run is resumed. The data, the folds and the starting model are compared by their content."""


def flatten(config: ConfigDict | Mapping[str, Any]) -> dict[str, Any]:
    """Returns a flat dictionary whose keys are dotted names, such as `train.batch_size`."""
    fields: dict[str, Any] = {}
    for name, value in config.items():
        if isinstance(value, ConfigDict | Mapping) and value:
            fields |= {f"{name}.{inner}": leaf for inner, leaf in flatten(value).items()}
        else:
            fields[name] = _tuples(value)
    return fields


def restore(stored: Mapping[str, Any]) -> ConfigDict:
    """Rebuilds the config stored in a run's folder. Fields that the stored config lacks get their defaults.

    A user's model need not be registered, and its fields may have changed since.
    """
    fields, model = flatten(stored), stored["model"]["name"]
    config = default_config(model) if model in MODELS else _with_sizes(model, stored["model"])
    for name in datasets_named(fields):
        add_dataset(config, name)
    config.update_from_flattened_dict(fields)
    return config


def _with_sizes(model: str, sizes: Mapping[str, Any]) -> ConfigDict:
    config = shared_defaults(model)
    config.model = ConfigDict({name: _tuples(value) for name, value in sizes.items()})
    return config.lock()


def _tuples(value: Any) -> Any:
    """Converts lists to tuples, because JSON stores a config's tuples as lists."""
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value


def training_seed(config: ConfigDict) -> int:
    """It fixes the initial weights, the batches and dropout, but not the folds."""
    return int(config.seed if config.train.seed is None else config.train.seed)


def fixed_settings(config: ConfigDict) -> dict[str, Any]:
    """The fields that a run's results depend on."""
    fields = flatten(config) | {"train.seed": training_seed(config)}
    return {name: value for name, value in fields.items() if unpooled(name) not in _FREE_TO_CHANGE}


def phases(config: ConfigDict) -> range:
    """Phase 0 trains on shorter windows, which cost less. A model that is fine-tuned is past that point."""
    grows = 0 < config.train.phase0.epochs < config.window.epochs and not config.train.init
    return range(0 if grows else 1, config.train.phases + 1)


def in_phase(config: ConfigDict, phase: int) -> ConfigDict:
    """Returns the config with the phase's own window and batch size."""
    if phase:
        return config
    config = copy.deepcopy(config)
    config.window.epochs, config.train.batch_size = config.train.phase0.epochs, config.train.phase0.batch_size
    return config
