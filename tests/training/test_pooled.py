import json
import shutil

import pytest
from sklearn.metrics import cohen_kappa_score

import sleepfc_jax
from sleepfc_jax.cli.main import main
from sleepfc_jax.cli.options import split_overrides
from sleepfc_jax.formats.stored.model_file import read_model
from sleepfc_jax.simulator.cohort import write_cohort
from sleepfc_jax.studies.definition import load_study
from sleepfc_jax.studies.running import plan_study
from tests.builders import TINY, assert_refused, read_rows
from tests.conftest import made_once

LAYOUTS = {"hmc": "hmc", "sleep-edf": "sleep_edf", "ucddb": "ucddb", "ward": "custom"}
"""With four datasets, the folds use as many devices as those of the tiny run, and share its compiled programs."""
EPOCHS = 30


@pytest.fixture(scope="module")
def data():
    def write(folder):
        for seed, (name, layout) in enumerate(LAYOUTS.items(), 20):
            write_cohort(folder / name, subjects=2, hours=EPOCHS / 120, seed=seed, layout=layout)

    return made_once("open cohorts", write)


@pytest.fixture(scope="module")
def flags(model, data):
    """`open_cohorts` with the tiny model and its training settings, and a dataset of our own."""
    tiny = sleepfc_jax.load_config(TINY).train
    fields = {f"train.{name}": tiny[name] for name in ("validate_every", "batch_size")} | {"train.max_steps": 10}
    fields |= {"train.init": model, "train.phases": 1, "cv.by_dataset": True, "data.datasets.ward.dir": data / "ward"}
    return ["--config=open_cohorts", *(f"--config.{name}={value}" for name, value in fields.items())]


@pytest.fixture(scope="module")
def run(data, flags):
    def train(folder):
        assert main(["train", *flags, f"--config.data.dir={data}", f"--workdir={folder}"]) == 0

    return made_once("pooled run", train)


def test_each_fold_leaves_out_one_dataset(run):
    splits = json.loads((run / "splits.json").read_text())
    for name, split in zip(LAYOUTS, splits, strict=True):
        assert [subject.split("/")[0] for subject in split["test"]] == [name, name]
        assert {subject.split("/")[0] for subject in split["train"] + split["validation"]} == set(LAYOUTS) - {name}
    assert "4 folds" in repr(sleepfc_jax.load_run(run))


def test_results_count_each_night_once_and_are_given_by_dataset(run):
    metrics, rows = sleepfc_jax.load_run(run).metrics, read_rows(run / "predictions.csv")
    assert [row["epochs"] for row in metrics["subjects"]] == [EPOCHS] * 8
    for name, result in zip(LAYOUTS, metrics["datasets"], strict=True):
        own = [(row["truth"], row["stage"]) for row in rows if row["subject"].startswith(name)]
        assert (result["dataset"], result["subjects"], result["epochs"]) == (name, 2, len(own))
        assert result["kappa"] == pytest.approx(cohen_kappa_score(*zip(*own, strict=True)))
        assert f"<tr><th>{name}</th><td>{2 * EPOCHS}</td>" in (run / "report.html").read_text()


@pytest.mark.slow
def test_the_dataset_that_is_left_out_does_not_influence_the_model(sleepfc, run, data, flags, tmp_path):
    write_cohort(tmp_path / "other", subjects=2, hours=0.3, seed=99, layout="hmc")
    places = f"--config.data.dir={data}", f"--config.data.datasets.hmc.dir={tmp_path / 'other'}"
    assert sleepfc("train", *flags, *places, "--workdir", tmp_path / "run")[0] == 0
    assert read_rows(run / "fold_00" / "history.csv") == read_rows(tmp_path / "run" / "fold_00" / "history.csv")
    first, second = (read_model(each / "fold_00" / "model.npz") for each in (run, tmp_path / "run"))
    assert all((array == second.arrays[name]).all() for name, array in first.arrays.items())
    assert first.provenance | {"fingerprint": ""} == second.provenance | {"fingerprint": ""}


def test_scoring_prefers_the_main_lead_and_knows_the_others(run, data):
    model, recording = sleepfc_jax.load_model(run / "fold_02" / "model.npz"), data / "hmc" / "recordings" / "SN001.edf"
    assert model.score(recording).channels == ["EEG C4-M1"]
    night = model.score(recording, channel="O2-M1", hypnogram=recording.with_name("SN001_sleepscoring.txt"))
    assert not [warning for warning in night.warnings if "differ" in warning]
    assert [warning for warning in night.warnings if "trained or validated on this night" in warning]


def test_evaluating_gives_results_by_dataset_and_names_the_seen_subjects(sleepfc, run, data, tmp_path):
    words = "--model", run / "fold_00" / "model.npz", "--config=open_cohorts", f"--config.data.dir={data}"
    status, out, _ = sleepfc("evaluate", *words, "--out", tmp_path)
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert (status, [row["dataset"] for row in metrics["datasets"]]) == (0, ["hmc", "sleep-edf", "ucddb"])
    assert "ucddb/ucddb002" in metrics["warnings"][0]
    assert "hmc/" not in metrics["warnings"][0]
    assert "sleep-edf" in out
    assert "<h2>Datasets</h2>" in (tmp_path / "report.html").read_text()


def test_a_run_resumes_on_moved_data_but_not_on_other_data(sleepfc, run, data, flags, tmp_path):
    moved, workdir = shutil.copytree(data, tmp_path / "data"), shutil.copytree(run, tmp_path / "run")
    command = "train", *flags, f"--config.data.dir={moved}", "--workdir", workdir
    (moved / "ucddb").rename(tmp_path / "apart")
    assert_refused(sleepfc(*command), "not on hmc, sleep-edf")
    command += (f"--config.data.datasets.ucddb.dir={tmp_path / 'apart'}",)
    assert sleepfc(*command)[0] == 0
    assert_refused(sleepfc(*command, "--config.data.datasets.hmc.extra_channels="), "hmc.extra_channels was 'all'")
    assert_refused(sleepfc(*command, "--config.data.datasets.lab.dir=nights"), "other datasets")
    (tmp_path / "apart" / "ucddb002_stage.txt").write_text("3\n" * EPOCHS)
    assert_refused(sleepfc(*command), "other recordings or labels")


def test_a_study_may_compare_extra_leads_with_none(data, flags, tmp_path):
    study = tmp_path / "leads.py"
    study.write_text('VARIANTS = {"all leads": {}, "one lead": {"data.datasets.hmc.extra_channels": ""}}')
    _, overrides = split_overrides([*flags, f"--config.data.dir={data}"])
    plans = plan_study(load_study(str(study), "open_cohorts", overrides, tmp_path))
    assert [len(plan.dataset.members["hmc"].extra_leads) for plan in plans.values()] == [3, 0]
    assert plans["all leads"].splits == plans["one lead"].splits
