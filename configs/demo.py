"""A short cross-validation on simulated nights. It needs no data, and takes minutes on a laptop.

    python launch/train.py --config configs/demo.py

Its accuracy is measured on simulated EEG, and says nothing about real nights.
"""

from ml_collections import ConfigDict

from sleepfc_jax.config import default_config


def get_config(model: str = "sleepfc_lite") -> ConfigDict:
    config = default_config(model)
    config.data.simulated.update(subjects=40, hours=1.5)
    config.cv.update(folds=4, validation_subjects=4)
    config.train.update(max_steps=300, validate_every=75)
    return config
