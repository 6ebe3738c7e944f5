"""Sleep staging from EEG.

The usual steps are::

    config = sleepfc_jax.load_config("custom", {"data.dir": "nights"})
    run = sleepfc_jax.train(config, "runs/cv")      # cross-validates, to measure the accuracy
    model = sleepfc_jax.fit(config, "runs/fit")     # trains one model on everyone
    night = model.score("new.edf")

The names in `__all__` are the public interface, and `docs/python.md` introduces them. Other modules may change.
"""

import importlib
from typing import TYPE_CHECKING

from sleepfc_jax.errors import InputError, TrainingError
from sleepfc_jax.version import __version__

if TYPE_CHECKING:
    from sleepfc_jax import models as models
    from sleepfc_jax.api import (
        agree,
        evaluate,
        fit,
        load_config,
        load_flax,
        load_folds,
        load_model,
        load_run,
        read_hypnogram,
        register_model,
        sleep_statistics,
        stats,
        train,
    )
    from sleepfc_jax.config import default_config
    from sleepfc_jax.run_results import Run
    from sleepfc_jax.scoring.model import Model
    from sleepfc_jax.scoring.scored_night import ScoredNight
    from sleepfc_jax.stages import STAGES

__all__ = [
    "STAGES",
    "InputError",
    "Model",
    "Run",
    "ScoredNight",
    "TrainingError",
    "__version__",
    "agree",
    "default_config",
    "evaluate",
    "fit",
    "load_config",
    "load_flax",
    "load_folds",
    "load_model",
    "load_run",
    "read_hypnogram",
    "register_model",
    "sleep_statistics",
    "stats",
    "train",
]

# The names are imported on first use, so that `sleepfc --help` is quick. Those not listed here are in `api`.
_MODULES = {
    "STAGES": "stages",
    "Model": "scoring.model",
    "Run": "run_results",
    "ScoredNight": "scoring.scored_night",
    "default_config": "config",
}


def __getattr__(name: str) -> object:
    if name == "models":  # it is not in `__all__`, because it imports JAX
        return importlib.import_module(f"{__name__}.models")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return list(__all__)
