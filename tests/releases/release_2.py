"""A program written for release 2d0f71f, from that release's manual. It passed there, and must never change.

It runs in a folder with five simulated people in `nights`. `sleepfc` runs a command, and returns what it printed.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import requests

import sleepfc_jax
from sleepfc_jax.config import add_dataset

SMALL = {
    "data.dir": "nights",
    "cv": {"folds": 5, "validation_subjects": 1},
    "train": {"max_steps": 10, "validate_every": 10, "batch_size": 4, "phases": 1, "phase1.learning_rate": 1e-2},
    "model": {"stem_filters": 8, "block_widths": (8,) * 4, "block_depths": (1,) * 4, "pools": (10, 3, 2), "width": 8}
    | {"layers": 1, "hidden": 8, "reduction": 2, "dropout": 0.05},
    "window.epochs": 4,
}


def notebook(sleepfc):
    config = sleepfc_jax.load_config("custom:sleepfc_lite", SMALL)
    assert sleepfc_jax.train(config, "runs/cv", folds=[0, 1, 2, 3]).unfinished_folds == [4]
    run = sleepfc_jax.train(config, "runs/cv")
    assert run.metrics["accuracy"] == pytest.approx(1 - len(run.predictions.query("truth != stage")) / 600)
    assert sleepfc_jax.load_run("runs/cv").config.train.max_steps == 10

    model = sleepfc_jax.fit(config, "runs/fit")
    assert "too high" in sleepfc_jax.evaluate(model, config)["warnings"][0]
    stages = sleepfc_jax.read_hypnogram("nights/sim-001.txt")
    night = sleepfc_jax.load_model("runs/fit/model.npz", backend="numpy").score("nights/sim-001.edf", hypnogram=stages)
    assert night.agreement["accuracy"] == pytest.approx(np.mean(night.to_frame()["stage"] == stages))
    assert pd.read_csv(night.save("scored", name="a", formats=["csv"])["csv"])["stage"].tolist() == night.stages
    assert sleepfc_jax.sleep_statistics([0, 0, 1, 2], codes="aasm")["sleep_efficiency"] == 0.5

    pooled = sleepfc_jax.default_config("sleepfc_lite")
    add_dataset(pooled, "lab", dir="nights")
    assert [each["dataset"] for each in sleepfc_jax.evaluate(model, pooled)["datasets"]] == ["lab"]


def reviewing(sleepfc):
    sleepfc("score nights --out scored --formats csv,json --jobs 1")
    command = [sys.executable, *["-m", "sleepfc_jax", "review", "nights", "--out", "scored", "--no-browser"]]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server, requests.Session() as web:
        try:
            url, web.trust_env = server.stdout.readline().strip(), False
            assert url.startswith("http://127.0.0.1:")
            assert "sim-005" in web.get(url).text
            assert "<script" in web.get(f"{url}0/").text
            night = web.get(f"{url}0/night").json()
            assert len(night["model_stages"]) == len(night["probabilities"]) == 120
            assert len(web.get(f"{url}0/spectrogram").content) % night["spectrogram"]["rows"] == 0
            samples = np.frombuffer(web.get(f"{url}0/epochs/3", params={"trace": "0,0.3,35,0"}).content, "<f4")
            assert len(samples) == (30 + 2 * night["margin_s"]) * 100
            changes = [{"target": 3, "before": None, "after": 4}, {"target": "lights_off", "before": None, "after": 2}]
            assert web.post(f"{url}0/review", json=changes).status_code == 200
            assert web.post(f"{url}0/review", json=[{"target": 3, "before": 1, "after": 2}]).status_code == 409
            assert web.get(f"{url}0/review").json()["reviewed"][2:5] == [None, 4, None]
            assert "sim-001.reviewed.txt" in web.post(f"{url}0/export").json()
        finally:
            server.terminate()
    assert pd.read_csv("scored/sim-001.reviewed.csv").loc[3, ["stage", "source"]].tolist() == ["REM", "reviewer"]

    sleepfc("stats scored --out tables")
    nights = pd.read_csv("tables/nights.csv")
    assert nights["time_in_bed_min"].tolist() == [59, 60, 60, 60, 60]
    assert nights["reviewed_share"][0] == pytest.approx(1 / 118, abs=1e-4)
    assert Path("tables/groups.csv").is_file()
    flags = "--config.data.dir=nights --config.data.hypnogram_dir=scored --config.data.reviewed_only"
    assert json.loads(sleepfc(f"inspect --config custom {flags} --json"))["counts"]["REM"] == 1
