"""Sleep staging from one EEG channel.

    night = sleepfc_jax.load_model("model.npz").score("night.edf")
    night.stages, night.probabilities, night.statistics

The names here and `sleepfc_jax.config.default_config` are the public interface. Other modules may change.
"""

import importlib
from typing import TYPE_CHECKING

from sleepfc_jax.errors import InputError
from sleepfc_jax.version import __version__

if TYPE_CHECKING:
    from sleepfc_jax.scoring.model import Model, load_model
    from sleepfc_jax.scoring.scored_night import ScoredNight
    from sleepfc_jax.stages import STAGES

__all__ = ["STAGES", "InputError", "Model", "ScoredNight", "__version__", "load_model"]

# Imported on first use, so that `sleepfc --help` waits for nothing.
_LAZY = {
    "STAGES": "stages",
    "Model": "scoring.model",
    "load_model": "scoring.model",
    "ScoredNight": "scoring.scored_night",
}


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
