"""Trains on your own nights: a folder of NAME.edf files, each with a hypnogram NAME.* beside it, or a CSV manifest.

    python launch/train.py --config configs/custom.py --config.data.dir=nights --config.data.channel=C4-M1

If people have several nights, set `data.subject_pattern`, so that nobody is in both training and test.
"""

from ml_collections import ConfigDict

from sleepfc_jax.config import default_config


def get_config(model: str = "sleepfc_lite") -> ConfigDict:
    return default_config(model)
