"""Which phases of training a config has, and the windows that each of them trains on."""

import copy

from ml_collections import ConfigDict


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
