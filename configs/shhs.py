"""SHHS, lead C4-A1: 20 folds by subject. This command follows the SleepFCN paper:

    python launch/train.py --config configs/shhs.py:sleepfcn --config.data.dir=data/shhs \\
        --config.data.ahi.table=data/shhs/datasets/shhs1-dataset-0.21.0.csv

Use the table's file name from your release of SHHS. With a table, the run uses 120 people whose apnoea-hypopnoea index
(AHI) is below 5, and only their nights from the visit that the table describes. `data.ahi.group=high` uses 120 people
whose AHI is 5 or more. Without a table, the run uses every night in the folder.
The SleepFCN paper reports accuracy 0.813 and kappa 0.74; that is not reproduced here. Its 39,771 epochs are about a
third of 120 whole nights, so this config will not give that count, and its report will not show the paper's results.
Without `:sleepfcn`, this config trains SleepFC, whose paper has no result on SHHS.
"""

from ml_collections import ConfigDict

from sleepfc_jax.config import default_config


def get_config(model: str = "sleepfc") -> ConfigDict:
    config = default_config(model)
    config.data.update(layout="shhs", dir="data/shhs", channel="EEG", codes="rk", wake_margin=60)
    config.data.keep_non_eeg = True  # as the papers do
    config.cv.update(folds=20)
    return config
