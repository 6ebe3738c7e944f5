"""The config fields and their defaults. `docs/reference.md` explains each field."""

from typing import Any

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from sleepfc_jax.catalog import find_model


def default_config(model: str) -> ConfigDict:
    """Returns the default config of a model, for a folder of your own nights.

    Args:
        model: A built-in model, such as "sleepfc", "sleepfc_lite" or "attnsleep", or a name that you have given to
            `register_model`.

    Returns:
        The config. It is locked, so setting a misspelt field raises an error.

    Example:
        >>> config = sleepfc_jax.default_config("sleepfc_lite")
        >>> config.data.dir = "nights"
    """
    config = shared_defaults(model)
    config.update(find_model(model).recipe)
    return config.lock()


def shared_defaults(model: str) -> ConfigDict:
    """The defaults that a model's recipe changes. The `model` section has only the name."""
    return ConfigDict(
        {
            "seed": 0,
            "precision": "float32",
            "full_precision": False,
            "deterministic": False,
            "resident": "auto",
            "checkpoint_seconds": 60.0,
            "data": {
                **dataset_fields(),
                "inputs": "",
                "cache_dir": "",
                "keep_non_eeg": False,
                "simulated": {"subjects": 0, "hours": 8.0, "seed": 0, "varied": False},
            },
            "cv": {"folds": 5, "validation_subjects": placeholder(int), "by_dataset": False, "splits": ""},
            "model": {"name": model},
            "window": {"epochs": 1, "labels": "last"},
            "preprocessing": {
                "highpass_hz": 0.0,
                "lowpass_hz": 0.0,
                "filter_order": 4,
                "scaling": "none",
                "clip": 0.0,
                "notch_lines": False,
                "restore": False,
                "legacy_trimming": False,
            },
            "train": {
                "seed": placeholder(int),
                "batch_size": 128,
                "max_steps": placeholder(int),
                "validate_every": 500,
                "validation_epochs": 0,
                "weight_decay": 0.0,
                "random_gain": 1.0,
                "random_sign": False,
                "channel_dropout": 0.2,
                "equalise": False,
                "average": 0.0,
                "warm_up": 0,
                "initial_weights": "flax",
                "phases": 2,
                "phase0": {"epochs": 0, "batch_size": 32, **_phase(1e-3, "loss", patience=20)},
                "phase1": _phase(1e-3, "loss", patience=20),
                "phase2": _phase(1e-4, "accuracy", patience=10),
                "mu": (),
                "gradient_blending": 0,
                "statistics_without_dropout": False,
                "init": "",
                "freeze_pyramid": False,
                "extractor_rate": 1.0,
                "rehearsal": placeholder(int),
                "kept_change": 0.5,
                "oversample_human_labels": "round_up",
                "tensorboard": False,
            },
            "fusion": "sum",
            "heads": (),
            "decoder": "none",
            "hmm_length": 17,
            "adaptation": {
                "spectrum": 0.0,
                "clusters": 0.0,
                "smoothing": 0.0,
                "temperature": placeholder(float),
                "transitions": "staying",
            },
        }
    )


def _phase(learning_rate: float, monitor: str, patience: int) -> dict[str, Any]:
    return {"learning_rate": learning_rate, "monitor": monitor, "patience": patience, "passes": 0, "decay_passes": 0}


def dataset_fields() -> dict[str, Any]:
    """Returns the fields of the `data` section that each dataset of a pool has for itself."""
    return {
        "dir": "",
        "layout": "custom",
        "channel": "",
        "extra_channels": "",
        "unit": "",
        "codes": "",
        "epoch_seconds": placeholder(float),
        "stage_column": "",
        "time_zone": "",
        "hypnogram_shift": placeholder(float),
        "hypnogram_dir": "",
        "reviewed_only": False,
        "rater": "",
        "subject_pattern": "",
        "wake_margin": placeholder(int),
        "drop_last": 0,
        "ahi": {"table": "", "column": "ahi_a0h3a", "group": "low", "subjects": 120, "all_visits": False},
    }
