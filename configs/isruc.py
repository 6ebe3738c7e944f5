"""ISRUC-S3, lead C4-A1: 10 folds of 7 training, 2 validation and 1 test subject.

    sleepfc download isruc
    python launch/train.py --config configs/isruc.py

The protocol keeps 8,589 epochs. The SleepFC paper reports accuracy 0.794 and kappa 0.734; that is not reproduced here.
Add `:sleepfc_plus` to the config's name to train the same network with this project's recipe.
"""

from ml_collections import ConfigDict

from sleepfc_jax.config import default_config


def get_config(model: str = "sleepfc") -> ConfigDict:
    config = default_config(model)
    config.data.update(layout="isruc", dir="data/isruc", channel="C4-A1", codes="rk", drop_last=30)
    config.data.keep_non_eeg = True  # as the papers do
    config.cv.update(folds=10, validation_subjects=2)
    config.train.validate_every = min(config.train.validate_every, 150)  # the dataset is small
    return config
