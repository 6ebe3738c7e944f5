"""Refuses settings that can't work, before any data is read."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from sleepfc_jax.catalog import MODELS, Limit, Range, find_model
from sleepfc_jax.config.defaults import dataset_fields, default_config, shared_defaults
from sleepfc_jax.config.fields import flatten, phases
from sleepfc_jax.config.pool import naming_fields_of, pooled_datasets, unpooled
from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.formats.recordings.inputs import Inputs
from sleepfc_jax.formats.recordings.recording import check_unit

_LIMITS: dict[str, Limit] = {
    "precision": ("float32", "bfloat16"),
    "resident": ("auto", "always", "never"),
    "checkpoint_seconds|train.validation_epochs": Range(0, np.inf),
    "data.ahi.group": ("low", "high"),
    "window.labels": ("last", "all", "neighbours"),
    "train.initial_weights": ("flax", "rescaled"),
    "train.phase..monitor": ("loss", "accuracy"),
    "train.oversample_human_labels": ("round_up", "round_down", "off"),
    "adaptation.transitions": ("staying", "chance"),
    "fusion": ("sum", "balanced", "weighted"),
    "decoder": ("none", "crf", "hmm"),
    "preprocessing.scaling": ("none", "iqr", "standard"),
    "train.phases": (1, 2),
    "data.hypnogram_shift": Range(-np.inf, np.inf),
    "cv.folds": Range(2, np.inf),
    ".*seed": Range(0, 2**31 - 1),
    "train.(average|channel_dropout)": Range(0, 0.9999),
    "adaptation.temperature": Range(0.1, 20),
    "adaptation..*|train.kept_change": Range(0, 1),
    ".*_hz": Range(0, 49),
    ".*learning_rate": Range(1e-12, np.inf),
    "window.epochs": Range(1, 1000),
    "data..*|heads|train.(weight_decay|mu|warm_up|validate_every|phase0.epochs|.*patience|.*passes)": Range(0, np.inf),
    "preprocessing.clip|train.(rehearsal|extractor_rate|gradient_blending)": Range(0, 10_000),
    ".*filter_order": Range(1, 12),
    ".*": Range(1, np.inf),
}
"""The first pattern that matches a field's name applies. Each model has the limits of its own fields."""


def check_fields(model: str | None, settings: ConfigDict | Mapping[str, Any]) -> None:
    """Checks the name, type and range of each field, in a config or in an exported model's settings.

    Without a model, the `model` section is not checked.
    """
    defaults = flatten(shared_defaults("") if model is None else default_config(model))
    for name, value in flatten(settings).items():
        field, is_the_models = unpooled(name), name.startswith("model.")
        if is_the_models and model is None:
            continue
        if field not in defaults:
            raise InputError(name, "there is no such field", "docs/reference.md lists the fields.")
        kind = int | float if type(defaults[field]) is float else type(defaults[field])
        if defaults[field] is not None and not isinstance(value, kind):
            raise InputError(name, f"{value!r} has the wrong type", f"The default is {defaults[field]!r}.")
        limits = find_model(model).limits if model and is_the_models else _LIMITS
        if limit := limit_of(field.removeprefix("model."), limits):
            _check_limit(name, value, limit)


def limit_of(field: str, limits: Mapping[str, Limit]) -> Limit | None:
    return next((limit for pattern, limit in limits.items() if re.fullmatch(pattern, field)), None)


def _check_limit(name: str, value: Any, limit: Limit) -> None:
    if not isinstance(limit, Range):
        if value not in limit:
            raise InputError(name, f"{value!r} is not known", f"Choose from {', '.join(map(str, limit))}.")
        return
    least, most = limit
    for number in value if isinstance(value, tuple) else [value]:
        if type(number) in (int, float) and not least <= number <= most:
            remedy = f"Give at least {least}." if most == np.inf else f"Give {least} to {most:,}."
            raise InputError(name, f"{number} is out of range", remedy)


def check_config(config: ConfigDict) -> None:
    check_fields(config.model.name, config)
    for name in map("phase{}".format, phases(config)):
        if not (config.train[name].patience or config.train[name].passes or config.train.max_steps):
            raise InputError(
                f"train.{name}", "this phase would never end", "Set its patience or passes, or train.max_steps."
            )
    if config.full_precision and config.precision != "float32":
        raise InputError("full_precision", f"it contradicts precision={config.precision}", "Set only one of them.")
    if config.train.freeze_pyramid and not config.train.init:
        raise InputError("train.freeze_pyramid", "it would freeze untrained layers", "Give --init too.")
    if config.train.equalise and not config.adaptation.spectrum:
        raise InputError("train.equalise", "this model doesn't equalise a night", "Set adaptation.spectrum too.")
    if 0 < config.preprocessing.lowpass_hz <= config.preprocessing.highpass_hz:
        raise InputError(
            "preprocessing.lowpass_hz", "it is not above highpass_hz", "Raise it, or give 0 to turn it off."
        )
    if config.train.gradient_blending == 1:
        raise InputError("train.gradient_blending", "one validation gives no slope", "Give at least 2, or 0 for none.")
    if config.cv.splits and config.cv.by_dataset:
        raise InputError("cv.splits", "it contradicts cv.by_dataset", "Set only one of them.")
    if config.train.mu and not _is_table(config.train.mu):
        raise InputError("train.mu", "it is not a 5 × 5 table", "Give five rows of five numbers, none negative.")
    _check_inputs(config)
    _check_pool(config)
    for name, settings in (pooled_datasets(config.data) or {"": config.data}).items():
        with naming_fields_of(name):
            HypnogramOptions.of(settings)
            check_unit(settings.unit)


def _check_inputs(config: ConfigDict) -> None:
    if Inputs.parse(config.data.inputs).others and not find_model(name := config.model.name).takes_channels:
        remedy = f"Leave it out, or use one of {', '.join(own for own, spec in MODELS.items() if spec.takes_channels)}."
        raise InputError("data.inputs", f"{name} reads only one channel, as in its paper", remedy)


def _check_pool(config: ConfigDict) -> None:
    names = list(pooled_datasets(config.data))
    if config.cv.by_dataset and len(names) < 2:
        raise InputError("cv.by_dataset", "the config does not pool several datasets", "docs/datasets.md says how to.")
    if not names:
        return
    fields = flatten(config.data)
    for field, default in flatten(ConfigDict(dataset_fields())).items():
        if field != "dir" and fields[field] != default:
            remedy = f"Set it for one dataset, as in --config.data.datasets.{names[0]}.{field}."
            raise InputError(f"data.{field}", "this config pools datasets, and each has its own value", remedy)
    if config.data.simulated.subjects:
        remedy = "Write the nights with `sleepfc simulate`, and add their folder as a dataset."
        raise InputError("data.simulated.subjects", "a config that pools datasets can't simulate one", remedy)


def check_labels(config: ConfigDict) -> None:
    """Checks that the model supports the label mode in `window.labels`.

    Only new runs are checked, because a stored run may use any mode whose array shapes happened to fit.
    """
    name, modes = config.model.name, find_model(config.model.name).labels
    mode = "last" if (config.window.labels, config.window.epochs) == ("all", 1) else config.window.labels
    if mode not in modes:
        raise InputError("window.labels", f"{name} can't label {mode!r}", f"Choose from {', '.join(modes)}.")


def _is_table(rows: tuple[Any, ...]) -> bool:
    try:
        table = np.array(rows, float)
    except (TypeError, ValueError):
        return False
    return table.shape == (5, 5) and bool(np.all(table >= 0))
