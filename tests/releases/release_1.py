"""A program written for release 641fa4d, from that release's manual. It passed there, and must never change.

It runs in a folder with five simulated people in `nights`. `sleepfc` runs a command, and returns what it printed.
"""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import sleepfc_jax

CONFIG = """
from sleepfc_jax.config import default_config

def get_config(model="sleepfc_lite"):
    config = default_config(model)
    config.data.dir = "nights"
    config.cv.update(folds=5, validation_subjects=1)
    config.train.update(max_steps=10, validate_every=10, batch_size=4)
    config.model.update(stem_filters=8, block_widths=(8,) * 4, block_depths=(1,) * 4, pools=(10, 3, 2))
    config.model.update(width=8, layers=1, hidden=8, reduction=2, dropout=0.05)
    config.window.epochs = 4
    config.train.phase1.learning_rate = 1e-2
    return config
"""


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def scoring(sleepfc):
    model = sleepfc_jax.load_model("starter")
    night = model.score("nights/sim-001.edf", channel="C4-M1", hypnogram="nights/sim-001.txt", lights_off="23:10")
    assert night.stages == [sleepfc_jax.STAGES[i] for i in night.probabilities.argmax(1)]
    assert len(night.flags) == len(night.confidence) == 120
    assert night.statistics["time_in_bed_min"] == night.agreement["statistics"]["time_in_bed_min"] == 50
    assert night.channels == ["EEG C4-M1"]
    assert "simulated" in " ".join(night.warnings)
    assert len(model.score(np.random.default_rng(0).normal(0, 20, 256 * 600), rate_hz=256, unit="uV").stages) == 20
    with pytest.raises(sleepfc_jax.InputError):
        model.score("absent.edf")

    flags = "--hypnogram nights/sim-001.txt --lights-off 23:10 --channel C4-M1 --formats csv,json,edf --out scored"
    sleepfc(f"score nights/sim-001.edf --model starter {flags}")
    table = rows("scored/sim-001.csv")
    assert ",".join(table[0]).startswith("epoch,onset_s,stage,confidence,p_W,p_N1,p_N2,p_N3,p_REM,flag")
    assert [row["stage"] for row in table] == night.stages
    result = json.loads(Path("scored/sim-001.json").read_text())
    assert result["agreement"]["kappa"] == pytest.approx(night.agreement["kappa"])
    assert float(rows("scored/summary.csv")[0]["total_sleep_min"]) == result["statistics"]["total_sleep_min"]
    assert json.loads(sleepfc("inspect scored/sim-001-hypnogram.edf --json"))["stages"] == night.stages


def training(sleepfc):
    Path("mine.py").write_text(CONFIG)
    assert json.loads(sleepfc("inspect --config mine.py --json"))["epochs"] == 600
    sleepfc("train --config mine.py:sleepfc_lite --config.train.phases=1 --workdir run")
    metrics, predictions = json.loads(Path("run/metrics.json").read_text()), rows("run/predictions.csv")
    assert metrics["accuracy"] == pytest.approx(np.mean([row["truth"] == row["stage"] for row in predictions]))
    assert {"kappa", "macro_f1", "f1", "confusion", "folds", "subjects", "calibration", "simulated"} <= metrics.keys()

    sleepfc("export run --fold 1 --phase 1 --out model.npz")
    with np.load("model.npz", allow_pickle=False) as arrays:
        assert arrays["params/pyramid/block_0/conv_0/kernel"].shape == (3, 8, 8)
        assert json.loads(str(arrays["description"]))["window"]["epochs"] == 4
    sleepfc("evaluate --model model.npz --config mine.py --out evaluated")
    [subject] = json.loads(Path("run/splits.json").read_text())[1]["test"]
    tested, again = (
        [float(row["p_N2"]) for row in table if row["subject"] == subject]
        for table in (predictions, rows("evaluated/predictions.csv"))
    )
    assert again == pytest.approx(tested, abs=1e-3)
    assert len(sleepfc_jax.load_model("run", "model.npz").score("nights/sim-001.edf").stages) == 120

    Path("dropout.py").write_text(
        'VARIANTS = {"none": {}, "0.1 with the HMM": {"model.dropout": 0.1, "decoder": "hmm"}}'
    )
    assert "0.1 with the HMM" in sleepfc("study dropout.py --config mine.py --list")
