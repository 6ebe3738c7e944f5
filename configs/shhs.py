"""SHHS, lead C4-A1: 20 folds by subject. This command follows the SleepFCN paper:

    python launch/train.py --config configs/shhs.py:sleepfcn --config.data.dir=data/shhs \\
        --config.data.ahi.table=data/shhs/datasets/shhs1-dataset-0.21.0.csv

Use the table's name in your release of SHHS. With it, the run takes 120 people whose AHI is below 5, and only their
nights of that table's visit. `data.ahi.group=high` takes 120 of the others. Without a table, it takes
every night in the folder.
The SleepFCN paper reports accuracy 0.813 and kappa 0.74; that is not reproduced here.
Without `:sleepfcn`, this config trains SleepFC, whose paper has no result on SHHS.
"""

from ml_collections import ConfigDict

from sleepfc_jax.config import default_config


def get_config(model: str = "sleepfc") -> ConfigDict:
    config = default_config(model)
    config.data.update(layout="shhs", dir="data/shhs", channel="EEG", codes="rk", wake_margin=60)
    config.cv.update(folds=20)
    return config
