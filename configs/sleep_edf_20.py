"""Sleep-EDF-20, lead Fpz-Cz: 20 folds of 15 training, 4 validation and 1 test subject.

    python launch/train.py --config configs/sleep_edf_20.py --config.data.dir=data/sleep-edf

The protocol keeps 42,308 epochs.
The SleepFC paper reports accuracy 0.868 and kappa 0.818; that is not reproduced here.
"""

from ml_collections import ConfigDict

from sleepfc_jax.config import default_config


def get_config(model: str = "sleepfc") -> ConfigDict:
    config = default_config(model)
    config.data.update(layout="sleep_edf_20", dir="data/sleep-edf", channel="EEG Fpz-Cz", wake_margin=60)
    config.data.keep_non_eeg = True  # as the papers do
    config.cv.update(folds=20, validation_subjects=4)
    return config
