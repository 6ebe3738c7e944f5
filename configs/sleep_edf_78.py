"""Sleep-EDF-78, lead Fpz-Cz: 10 folds of about 63 training, 7 validation and 8 test subjects.

    python launch/train.py --config configs/sleep_edf_78.py --config.data.dir=data/sleep-edf

The protocol keeps 195,479 epochs.
The SleepFC paper reports accuracy 0.842 and kappa 0.781; that is not reproduced here.
"""

from ml_collections import ConfigDict

from sleepfc_jax.config import default_config


def get_config(model: str = "sleepfc") -> ConfigDict:
    config = default_config(model)
    config.data.update(layout="sleep_edf_78", dir="data/sleep-edf", channel="EEG Fpz-Cz", wake_margin=60)
    config.data.keep_non_eeg = True  # as the papers do
    config.cv.update(folds=10, validation_subjects=7)
    return config
