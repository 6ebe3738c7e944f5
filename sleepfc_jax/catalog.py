"""The table of all models. Other modules look a model up here instead of testing for its name.

A built-in model's code is named as `module:attribute`, and imported only when it is used, so scoring never loads JAX.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sleepfc_jax.errors import InputError


class Range(NamedTuple):
    least: float
    most: float


Limit = Range | tuple[Any, ...]
"""The numbers that a field may have, or its choices."""
_SIZE, _OPTIONAL_SIZE, _SHARE = Range(1, 10_000), Range(0, 10_000), Range(0, 0.9999)
_LOSSES, _BASELINES = "sleepfc_jax.training.losses", "sleepfc_jax.models.baselines"
CAFTLF = f"{_LOSSES}:caftlf_weights"


@dataclass(frozen=True)
class Registration:
    """What a user gave to `register_model`. Each part that is None is the base's."""

    place: str
    """The file and the line of the call."""
    base: str | None
    module: Any = None
    loss: Callable[..., Any] | None = None
    optimizer: Callable[..., Any] | None = None
    augment: Callable[..., Any] | None = None


@dataclass(frozen=True)
class ModelSpec:
    module: str | Callable[..., Any]
    """Builds the Flax module from `labelled` and the config's `model` section."""
    loss_weights: str
    """The function that returns the weights of the cross-entropy loss."""
    extractor: tuple[str, ...]
    """The submodules that `train.freeze_pyramid` freezes."""
    recipe: dict[str, Any]
    """The config's `model` section, and the fields of the other sections that differ from the defaults."""
    limits: Mapping[str, Limit] = field(default_factory=dict)
    """For the fields of the `model` section. The first pattern that matches a field's name applies."""
    labels: tuple[str, ...] = ("last",)
    """The values of `window.labels` that the model is built for."""
    takes_channels: bool = False
    """Whether it reads several inputs."""
    is_large: bool = False
    """Whether it needs a GPU or a TPU to train in reasonable time."""
    optimizer: str = ""
    augment: str = ""
    """This field and `optimizer` name functions like those that `register_model` takes."""
    pretraining_weights: str = ""
    """The `loss_weights` of phase 0, if it has its own."""
    dropout_rng: str = ""
    """One of JAX's other generators. Philox is much faster on a CPU, but would change an earlier release's runs."""
    registration: Registration | None = None


_SLEEPFC: dict[str, Any] = {
    "module": "sleepfc_jax.models.sleepfc.variants:build",
    "loss_weights": CAFTLF,
    "extractor": ("stem", "pyramid"),
    "takes_channels": True,
    "labels": ("last", "all"),
    "limits": {
        "order": tuple(map("".join, itertools.permutations("F543"))),
        "ablation.backbone": ("sleepfc", "utime", "xsleepnet", "attnsleep"),
        "ablation.kept_levels": (1, 2, 3),
        "stem_filters|layers": _OPTIONAL_SIZE,
        "dropout": _SHARE,
        ".*": _SIZE,
    },
}
_AS_PUBLISHED = {"order": "F543", "ablation": {"backbone": "sleepfc", "kept_levels": 3, "context": True}}
_FULL_SIZE = {
    "stem_filters": 0,
    "block_widths": (64, 128, 192, 256, 256),
    "block_depths": (2, 2, 3, 3, 3),
    "pools": (5, 5, 5, 5),
    "kernel": 3,
    "reduction": 16,
    "width": 128,
    "mixture_parts": 2,
    **_AS_PUBLISHED,
    "layers": 6,
    "heads": 8,
    "hidden": 128,
    "dropout": 0.0,
}
# The parts of this project's recipe that `sleepfc_plus` and `sleepfc_lite` share.
_ANY_AMPLIFIER = {
    "preprocessing": {"highpass_hz": 0.3, "lowpass_hz": 35.0, "scaling": "iqr", "clip": 20.0, "notch_lines": True},
    "adaptation": {"spectrum": 0.8, "clusters": 0.3, "smoothing": 0.15},
}
_STEADY = {"average": 0.99, "random_gain": 1.4, "random_sign": True, "validation_epochs": 6000}

_BASELINE: dict[str, Any] = {"dropout_rng": "philox2x32"}
_OF_SEQUENCES: dict[str, Any] = {
    **_BASELINE,
    "limits": {"dropout": _SHARE, "spectral_hidden": _OPTIONAL_SIZE, "bands": Range(1, 64), ".*": _SIZE},
    "labels": ("last", "all"),
}
# Phan's models take ten passes over every window of L epochs. A pass of ours labels each epoch once, and so has 1/L.
# Their L2 term of 0.001 is added to the summed loss of 32 windows, where we take the mean.
_PHAN = {"batch_size": 32, "phases": 1, "validate_every": 100, "weight_decay": 1e-3 / 32}


def _passes(passes: int, learning_rate: float) -> dict[str, Any]:
    """A phase of a fixed length, which keeps its most accurate state."""
    return {"learning_rate": learning_rate, "monitor": "accuracy", "patience": 0, "passes": passes}


MODELS = {
    "sleepfc": ModelSpec(
        **_SLEEPFC,
        is_large=True,
        recipe={
            "model": _FULL_SIZE,
            "window": {"epochs": 10, "labels": "last"},
            "train": {
                "batch_size": 32,
                "validate_every": 500,
                "weight_decay": 1e-6,
                "initial_weights": "rescaled",
                "phase1": {"learning_rate": 5e-4, "patience": 20},
                "phase2": {"learning_rate": 1e-4, "patience": 10},
            },
        },
    ),
    "sleepfc_plus": ModelSpec(
        **_SLEEPFC,
        is_large=True,
        recipe={
            "model": _FULL_SIZE,
            "window": {"epochs": 10, "labels": "all"},
            "train": {
                "batch_size": 8,
                "validate_every": 250,
                "weight_decay": 1e-6,
                "initial_weights": "rescaled",
                "warm_up": 20,
                **_STEADY,
                "phase0": {"epochs": 1, "batch_size": 32, "learning_rate": 5e-4, "patience": 5},
                "phase1": {"learning_rate": 5e-4, "patience": 5},
                "phase2": {"learning_rate": 1e-4, "patience": 3},
            },
            **_ANY_AMPLIFIER,
        },
    ),
    "sleepfc_lite": ModelSpec(
        **_SLEEPFC,
        recipe={
            "model": {
                "stem_filters": 32,
                "stem_kernel": 25,
                "stem_band_pass": False,
                "block_widths": (32, 48, 64, 64, 64),
                "block_depths": (1, 2, 1, 1, 1),
                "pools": (5, 6, 2, 2),
                "kernel": 3,
                "reduction": 4,
                "width": 48,
                "mixture_parts": 2,
                **_AS_PUBLISHED,
                "layers": 2,
                "heads": 2,
                "hidden": 96,
                "dropout": 0.0,
            },
            "window": {"epochs": 20, "labels": "all"},
            "train": {
                "batch_size": 8,
                "validate_every": 100,
                "weight_decay": 1e-4,
                **_STEADY,
                "phase1": {"learning_rate": 1e-3, "patience": 5},
                "phase2": {"learning_rate": 2e-4, "patience": 3},
            },
            **_ANY_AMPLIFIER,
        },
    ),
    "sleepfcn": ModelSpec(
        module="sleepfc_jax.models.sleepfcn:SleepFCN",
        limits={"dropout": _SHARE, ".*": _SIZE},
        loss_weights=f"{_LOSSES}:sleepfcn_weights",
        extractor=("extractor",),
        recipe={
            "model": {"width": 64, "filters": 32, "blocks": 4, "dropout": 0.25, "as_one_epoch": False},
            "preprocessing": {"lowpass_hz": 30.0, "filter_order": 5, "scaling": "standard"},
            "train": {
                "phases": 1,
                "validate_every": 0,
                "phase1": _passes(100, 1e-3) | {"decay_passes": 15},
            },
        },
    ),
    "tsanet": ModelSpec(
        module="sleepfc_jax.models.tsanet:TSANet",
        limits={"attention": ("per_head", "full"), "layers": _OPTIONAL_SIZE, ".*": _SIZE},
        loss_weights=f"{_LOSSES}:tsanet_weights",
        extractor=("extractor",),
        recipe={
            "model": {
                "branches": ("fine", "coarse", "spectral"),
                "width": 128,
                "tokens": 30,
                "layers": 2,
                "heads": 5,
                "hidden": 200,
                "attention": "per_head",
                "as_one_epoch": False,
            },
            "train": {"phases": 1, "validate_every": 0, "phase1": _passes(50, 1e-3)},
            "decoder": "crf",
        },
    ),
    "mltcn": ModelSpec(
        module="sleepfc_jax.models.mltcn:MLTCN",
        limits={"tcn_blocks": _OPTIONAL_SIZE, "dropout": _SHARE, ".*": _SIZE},
        loss_weights=f"{_LOSSES}:equal_weights",
        extractor=("cnn", "tcn"),
        labels=("last", "neighbours"),
        recipe={
            "model": {
                "cnn_filters": 400,
                "tcn_blocks": 5,
                "tcn_filters": 50,
                "kernel": 7,
                "dilation": 5,
                "dropout": 0.2,
            },
            "window": {"labels": "neighbours"},
            "preprocessing": {"scaling": "standard"},
            "train": {
                "batch_size": 20,
                "phases": 1,
                "weight_decay": 1e-3,
                "phase1": {"learning_rate": 1e-4, "monitor": "accuracy", "patience": 20},
            },
            "fusion": "weighted",
            "decoder": "hmm",
        },
    ),
    "attnsleep": ModelSpec(
        **_BASELINE,
        module=f"{_BASELINES}.attnsleep:AttnSleep",
        optimizer=f"{_BASELINES}.attnsleep:optimizer",
        limits={"layers": _OPTIONAL_SIZE, "dropout": _SHARE, ".*": _SIZE},
        loss_weights=f"{_LOSSES}:attnsleep_weights",
        extractor=("extractor",),
        recipe={
            "model": {"width": 128, "tokens": 30, "layers": 2, "heads": 5, "hidden": 120, "dropout": 0.1},
            "train": {
                "validate_every": 0,
                "weight_decay": 1e-3,
                "phase1": _passes(10, 1e-3),
                "phase2": _passes(90, 1e-4),
            },
        },
    ),
    "deepsleepnet": ModelSpec(
        **_OF_SEQUENCES,
        module=f"{_BASELINES}.deepsleepnet:DeepSleepNet",
        optimizer=f"{_BASELINES}.deepsleepnet:optimizer",
        loss_weights=f"{_LOSSES}:equal_weights",
        pretraining_weights=f"{_LOSSES}:balanced_weights",
        extractor=("fine", "coarse"),
        recipe={
            "model": {"width": 128, "hidden": 512, "layers": 2, "dropout": 0.5},
            "window": {"epochs": 25, "labels": "all"},
            "train": {
                "batch_size": 10,
                "phases": 1,
                "validate_every": 0,
                "extractor_rate": 0.01,
                "statistics_without_dropout": True,
                "phase0": {"epochs": 1, "batch_size": 100, **_passes(100, 1e-4)},
                "phase1": _passes(200, 1e-4),
            },
        },
    ),
    "tinysleepnet": ModelSpec(
        **_OF_SEQUENCES,
        module=f"{_BASELINES}.tinysleepnet:TinySleepNet",
        optimizer=f"{_BASELINES}.tinysleepnet:optimizer",
        augment=f"{_BASELINES}.tinysleepnet:augment",
        loss_weights=f"{_LOSSES}:tinysleepnet_weights",
        extractor=("extractor",),
        recipe={
            "model": {"width": 128, "hidden": 128, "dropout": 0.5},
            "window": {"epochs": 15, "labels": "all"},
            "train": {
                "batch_size": 20,
                "phases": 1,
                "validate_every": 0,
                "statistics_without_dropout": True,
                "phase1": _passes(200, 1e-4) | {"patience": 50},
            },
        },
    ),
    "seqsleepnet": ModelSpec(
        **_OF_SEQUENCES,
        module=f"{_BASELINES}.seqsleepnet:SeqSleepNet",
        takes_channels=True,
        loss_weights=f"{_LOSSES}:equal_weights",
        extractor=("extractor",),
        recipe={
            "model": {"bands": 32, "hidden": 64, "attention": 64, "dropout": 0.25},
            "window": {"epochs": 30, "labels": "all"},
            "train": _PHAN | {"phase1": _passes(300, 1e-4)},
        },
    ),
    "sleeptransformer": ModelSpec(
        **_OF_SEQUENCES,
        module=f"{_BASELINES}.sleeptransformer:SleepTransformer",
        loss_weights=f"{_LOSSES}:equal_weights",
        extractor=("spectrogram", "frames", "pooling"),
        recipe={
            "model": {"layers": 4, "heads": 8, "hidden": 1024, "attention": 64, "dropout": 0.1},
            "window": {"epochs": 21, "labels": "all"},
            "train": _PHAN | {"phase1": _passes(210, 1e-4)},
        },
    ),
    "xsleepnet": ModelSpec(
        **_OF_SEQUENCES,
        module=f"{_BASELINES}.xsleepnet:XSleepNet",
        takes_channels=True,
        loss_weights=f"{_LOSSES}:equal_weights",
        extractor=("raw", "spectral"),
        recipe={
            "model": {
                "widths": (16, 16, 32, 32, 64, 64, 128, 128, 256),
                "raw_hidden": 256,
                "spectral_hidden": 64,
                "dropout": 0.25,
            },
            "window": {"epochs": 20, "labels": "all"},
            "preprocessing": {"scaling": "standard"},
            "train": _PHAN | {"phase1": _passes(200, 1e-4), "gradient_blending": 20},
        },
    ),
}
"""The built-in models."""
REGISTERED: dict[str, ModelSpec] = {}
"""The models that this process has been given by `register_model`."""

BACKENDS = ("numpy", "jax")
"""The libraries that can run an exported network. NumPy is the reference."""


def find_model(name: str, source: object = "--config") -> ModelSpec:
    if name not in (known := MODELS | REGISTERED):
        remedy = f"Choose from {', '.join(known)}, or give the config file that registers it."
        raise InputError(source, f"there is no model {name!r}", remedy)
    return known[name]


def network_name(name: str) -> str:
    """The model's own name, unless it was registered without a module and so has its base's network."""
    own = find_model(name).registration
    return own.base if own and own.base and not own.module else name
