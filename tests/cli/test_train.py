import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import cohen_kappa_score

from sleepfc_jax.config.loading import load_config
from sleepfc_jax.formats.stored.model_file import read_model
from tests.builders import ROOT, assert_refused, probabilities, read_rows, write_night


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def test_the_run_folder_is_whole_and_its_metrics_follow_from_its_predictions(trained):
    rows, metrics = read_rows(trained / "predictions.csv"), json.loads((trained / "metrics.json").read_text())
    splits = json.loads((trained / "splits.json").read_text())
    assert ",".join(rows[0]) == "fold,subject,recording,epoch,truth,stage,p_W,p_N1,p_N2,p_N3,p_REM"
    assert len({(row["recording"], row["epoch"]) for row in rows}) == len(rows) == 5 * 120
    assert all(row["subject"] in splits[int(row["fold"])]["test"] for row in rows)
    assert metrics["kappa"] == pytest.approx(cohen_kappa_score([r["truth"] for r in rows], [r["stage"] for r in rows]))
    late = [row["truth"] == row["stage"] for row in rows if int(row["epoch"]) >= 9]
    assert metrics["full_context"]["accuracy"] == pytest.approx(np.mean(late))
    assert len(metrics["folds"]) == 5
    assert metrics["simulated"]
    assert "Accuracy (simulated)" in (trained / "report.html").read_text()


def test_a_finished_run_is_left_as_it_is(sleepfc, trained, tiny, tmp_path, monkeypatch):
    monkeypatch.undo()  # the figures must be the same too
    run = shutil.copytree(trained, tmp_path / "run")
    before = snapshot(run)
    status, out, _ = sleepfc("train", *tiny, "--workdir", run)
    assert (status, snapshot(run)) == (0, before)
    assert "simulated" in out


@pytest.mark.slow
def test_a_partial_sweep_has_no_pooled_results_until_the_rest_has_run(sleepfc, trained, tiny, tmp_path):
    status, out, err = sleepfc("train", *tiny, "--workdir", tmp_path, "--folds", "3")
    assert (status, out.strip()[-7:]) == (0, "0,1,2,4")
    assert "fold 3, phase 2, step 10: validation loss" in err
    assert not {"metrics.json", "predictions.csv", "report.html"} & {path.name for path in tmp_path.iterdir()}
    assert sleepfc("train", *tiny, "--workdir", tmp_path)[0] == 0
    here, there = (probabilities(read_rows(run / "predictions.csv")) for run in (tmp_path, trained))
    assert_allclose(here, there, atol=1e-4)


def test_another_config_or_other_data_cannot_take_a_workdir(sleepfc, trained, tiny, cohort, tmp_path):
    before = snapshot(trained)
    assert_refused(sleepfc("train", *tiny, "--workdir", trained, "--config.seed=7"), "seed was 0, is 7")
    assert_refused(sleepfc("fit", *tiny, "--workdir", trained), "sleepfc train")
    other = shutil.copytree(cohort, tmp_path / "other")
    (other / "sim-001.txt").write_text("W\n" * 120)
    assert_refused(sleepfc("train", *tiny, "--workdir", trained, f"--config.data.dir={other}"), "other recordings")
    assert snapshot(trained) == before


@pytest.mark.parametrize(
    ("flags", "phrases"),
    [
        (["--config.data.dir=absent"], ["absent", "no such folder", "NAME.edf"]),
        (["--config=isruc"], ["`sleepfc download isruc data/isruc`", "1/1.rec"]),
        (["--config.data.dir=empty"], ["empty", "no recordings"]),
        (["--config.data.dir=unscored"], ["b.edf", "no hypnogram", "b.txt"]),
        (["--config.data.dir=nights", "--config.data.channel=Fpz-Cz"], ["a.edf", "Fpz-Cz", "'EEG C4-M1'"]),
        (["--config.data.dir=nights"], ["5 folds need at least 5 subjects", "has 1"]),
        (["--config.train.max_step=3"], ["no such field", "--config.train.max_steps"]),
        (["--config.cv.folds=two"], ["cv.folds", "whole number"]),
        (["--config.train.batch_size", "0"], ["train.batch_size", "at least 1"]),
        (["--config.model.heads=5"], ["config.model"]),
        (["--config.window.labels=neighbours", "--config.window.epochs=3"], ["window.labels", "last, all"]),
        (["--config=custom:mltcn", "--config.window.labels=all", "--config.window.epochs=2"], ["last, neighbours"]),
        (["--config=custom:sleepnet"], ["sleepnet", "sleepfc_lite"]),
        (["--config=isrook"], ["isrook", "isruc"]),
        (["--config=typo.py"], ["typo.py", "fodls"]),
        (["--folds=5"], ["no fold 5"]),
        (["--workdir=notes"], ["notes", "metrics.json"]),
        (["--work=x"], ["--work"]),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(sleepfc, tmp_path, monkeypatch, flags, phrases):
    monkeypatch.chdir(tmp_path)
    for folder in ("empty", "notes"):
        (tmp_path / folder).mkdir()
    (tmp_path / "notes" / "metrics.json").write_text("mine")
    write_night(tmp_path / "nights", "a")
    write_night(tmp_path / "unscored", "b").with_suffix(".txt").unlink()
    (tmp_path / "typo.py").write_text((ROOT / "configs" / "demo.py").read_text().replace("folds=", "fodls="))
    before = snapshot(tmp_path)
    assert_refused(sleepfc("train", "--config=custom", *flags), *phrases)
    assert snapshot(tmp_path) == before
    assert not (tmp_path / "runs").exists()


def test_the_shhs_configs_own_command_follows_the_paper_that_it_cites():
    command = re.search(r"--config (\S+)", (ROOT / "configs" / "shhs.py").read_text())[1]
    assert load_config(str(ROOT / command)).model.name == "sleepfcn"


def test_export_gives_each_phases_best(sleepfc, trained, model, tmp_path):
    for phase in (1, 2):
        assert sleepfc("export", trained, "--phase", phase, "--out", tmp_path / f"{phase}.npz")[0] == 0
    first, second, final = map(read_model, (tmp_path / "1.npz", tmp_path / "2.npz", model))
    assert (first.provenance["phase"], second.description) == (1, final.description)
    for name, array in final.arrays.items():
        assert_array_equal(second.arrays[name], array)
    assert_refused(sleepfc("export", trained, "--fold=9", "--out", tmp_path / "9.npz"), "no fold 9")
    assert_refused(sleepfc("export", trained, "--out", trained / "metrics.json"), "not a model")


def test_numpy_repeats_the_test_predictions_without_loading_jax(trained, model, tiny, tmp_path):
    code = "import sys; from sleepfc_jax.cli.main import main; assert main() == 0; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, "evaluate", "--model", model, *tiny, "--out", tmp_path], check=True)
    theirs = read_rows(trained / "fold_00" / "predictions.csv")
    ours = [row for row in read_rows(tmp_path / "predictions.csv") if row["subject"] == theirs[0]["subject"]]
    assert_allclose(probabilities(ours), probabilities(theirs), atol=1e-4)


def test_evaluate_never_writes_over_a_run(sleepfc, trained, model, tiny):
    assert_refused(sleepfc("evaluate", "--model", model, *tiny, "--out", trained), "holds a run")


def test_the_launch_script_takes_the_same_flags(tmp_path):
    done = subprocess.run(
        [sys.executable, ROOT / "launch" / "train.py", "--config=demo", "--config.sed=1"],
        capture_output=True,
        text=True,
    )
    assert_refused((done.returncode, done.stdout, done.stderr), "--config.seed")
