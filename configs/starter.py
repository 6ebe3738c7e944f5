"""The starter model: `sleepfc_lite`, trained on simulated nights only.

    sleepfc fit --config starter

`docs/starter-model.md` gives its agreement with a scorer on a real night.
"""

from ml_collections import ConfigDict

from sleepfc_jax.config import default_config


def get_config(model: str = "sleepfc_lite") -> ConfigDict:
    config = default_config(model)
    # Many short nights are better than a few long ones, because EEG varies more between people than within a night.
    config.data.simulated.update(subjects=240, hours=2.5, seed=1)
    config.cv.validation_subjects = 16
    config.train.update(validate_every=500, max_steps=2500, average=0.998, random_gain=2.5)
    config.train.phase2.update(passes=1)
    return config
