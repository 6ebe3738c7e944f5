"""From `score`, through a review, to a model and its results."""

import dataclasses
import json
import re
import shutil

import numpy as np
import pytest

import sleepfc_jax
from sleepfc_jax.data.dataset import read_dataset
from sleepfc_jax.data.folds import Labels, Splitter
from sleepfc_jax.data.windows import TrainingWindows, Window
from sleepfc_jax.preprocessing.pipeline import Preprocessing
from sleepfc_jax.stages import stage_codes
from tests.builders import TINY, assert_refused, read_rows, training_batch

CHECKED = range(20, 60)


@pytest.fixture
def lab(sleepfc, tab, cohort, out, tmp_path):
    """Five scored nights in folders of their own. In four, the simulator's stages stand in for a reviewer's."""
    nights = []
    for path in sorted(cohort.glob("*.edf")):
        (tmp_path / "nights" / path.stem).mkdir(parents=True)
        nights.append(shutil.copy(path, tmp_path / "nights" / path.stem / ("b.edf" if len(nights) == 4 else "a.edf")))
    assert sleepfc("score", tmp_path / "nights", "--out", out, "--formats=csv,json")[0] == 0
    page, truths = tab(*nights), [stage_codes(path.read_text().split()) for path in sorted(cohort.glob("*.txt"))]
    for number, truth in enumerate(truths[:4]):
        assert page.change(*((i, None, int(truth[i])) for i in CHECKED), night=number).status_code == 200
    return {"data.dir": tmp_path / "nights", "data.hypnogram_dir": out}, truths


def nights_of(fields):
    config = sleepfc_jax.load_config(str(TINY), fields)
    return read_dataset(config.data, Preprocessing(**config.preprocessing))


def test_training_takes_the_review_and_can_leave_out_the_models_epochs(lab):
    fields, truths = lab
    everything, reviewed = nights_of(fields), nights_of(fields | {"data.reviewed_only": True})
    assert [np.sum(night.stages >= 0) for night in everything.nights] == [120] * 5
    assert [np.flatnonzero(night.stages >= 0).tolist() for night in reviewed.nights] == [list(CHECKED)] * 4
    for dataset in (everything, reviewed):
        for night, truth in zip(dataset.nights[:4], truths, strict=False):
            assert night.stages[CHECKED].tolist() == truth[CHECKED].tolist()
    assert "checked 160 of the 600 epochs" in " ".join(everything.warnings)
    assert "no review of them is used: sim-005/b" in " ".join(reviewed.warnings)


@pytest.mark.slow
def test_only_checked_epochs_count_towards_agreement(sleepfc, lab, model, out, cohort, tmp_path):
    flags = ["--config", TINY, *(f"--config.{name}={value}" for name, value in lab[0].items())]
    assert sleepfc("train", *flags, "--workdir", tmp_path / "cv", "--folds=0")[0] == 0
    assert sleepfc("evaluate", *flags, "--model", model, "--out", tmp_path / "test")[0] == 0
    for folder, nights in (("cv/fold_00", 1), ("test", 4)):
        rows = read_rows(tmp_path / folder / "predictions.csv")
        assert sorted(int(row["epoch"]) for row in rows) == sorted([*CHECKED] * nights)
    assert json.loads((tmp_path / "test" / "metrics.json").read_text())["epochs"] == 160
    scored = sleepfc_jax.load_model(model).score(cohort / "sim-001.edf", hypnogram=out / "sim-001-a.reviewed.csv")
    assert scored.agreement["epochs"] == 40


@pytest.mark.slow
def test_a_model_that_is_fitted_to_the_reviewed_epochs_learns_them(lab, out, tmp_path):
    """The reviewer calls every epoch N1, which the other epochs would contradict."""
    for path in out.glob("*.reviewed.csv"):
        path.write_text(re.sub(r"\w+,reviewer", "N1,reviewer", path.read_text()))
    config = sleepfc_jax.load_config(TINY, lab[0] | {"data.reviewed_only": True})
    unseen = sleepfc_jax.fit(config, tmp_path / "fit").score(tmp_path / "nights" / "sim-005" / "b.edf")
    assert unseen.stages.count("N1") > 110


def test_a_review_of_another_recording_or_of_nothing_is_refused(sleepfc, tab, night, cohort, out):
    tab(night).post("0/export")
    flags = ["--config", TINY, f"--config.data.dir={night.parent}", f"--config.data.hypnogram_dir={out}"]
    assert_refused(
        sleepfc("evaluate", *flags, "--model=starter", "--out", out / "test"), "nothing to measure agreement against"
    )
    assert_refused(sleepfc("inspect", *flags, "--config.data.reviewed_only"), "no night has a reviewed epoch")
    shutil.copy(cohort / "sim-002.edf", night)
    assert_refused(sleepfc("inspect", *flags), "a review of another recording")


@pytest.mark.parametrize("seed", range(5))
def test_only_peoples_labels_validate_and_few_corrections_are_all_trained_on(seed):
    def held_out(epochs, reviewed):
        return Splitter(None, seed, Labels(epochs, reviewed)).holdout(list(epochs)).validation

    unreviewed = dict.fromkeys("xyz", 0)
    assert held_out({"a": 160}, "a") == held_out(unreviewed | dict.fromkeys("abcd", 160), "abcd") == []
    assert held_out(unreviewed | {"a": 160, "b": 900}, "a") == ["b"]
    assert held_out(unreviewed | dict.fromkeys("abcdefgh", 9), "abcdefgh") == []
    assert set(held_out(unreviewed | dict.fromkeys("abcde", 160), "abcde")) & set("abcde")


def test_a_few_corrections_are_in_half_of_the_windows(lab):
    nights = nights_of(lab[0]).nights
    corrected = dataclasses.replace(nights[0], stages=np.where(nights[0].truth >= 0, 4, 0))
    nights = [corrected, *[dataclasses.replace(nights[4], stages=np.zeros(120, np.int8))] * 30]
    _, labels = training_batch(TrainingWindows(nights, Window(1, "last"), 1000), [0], 0)
    assert np.mean(labels == 4) == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_one_corrected_night_changes_the_model_and_fit_says_what_is_known(sleepfc, tab, night, cohort, out, tmp_path):
    model = "starter"  # the tiny model has learnt too little for its forgetting to be told from chance
    probabilities = sleepfc_jax.load_model(model).score(night).probabilities
    doubtful = np.sort(probabilities.max(1).argsort()[:24])
    wanted = probabilities[doubtful].argsort(1)[:, -2]
    changes = ((int(i), None, int(stage)) for i, stage in zip(doubtful, wanted, strict=True))
    tab(night, model=sleepfc_jax.load_model(model)).change(*changes)
    flags = ["--config=custom", f"--config.data.dir={night.parent}", f"--config.data.hypnogram_dir={out}"]
    flags += ["--init", model, "--config.train.max_steps=100"]
    status, _, err = sleepfc("fit", *flags, "--workdir", tmp_path / "w")
    after = stage_codes(sleepfc_jax.load_model(tmp_path / "w").score(night).stages)
    assert (status, "too few human labels to tell" in err, "(best)" in err) == (0, True, False)
    assert np.mean(after[doubtful] == wanted) > 0.15, "None of them had this stage before."

    plain = ["--config.train.rehearsal=0", "--config.train.kept_change=1"]
    assert sleepfc("fit", *flags, *plain, "--workdir", tmp_path / "plain")[0] == 0
    assert sleepfc("export", tmp_path / "w", "--out", tmp_path / "again.npz")[0] == 0
    models = map(sleepfc_jax.load_model, (model, tmp_path / "w", tmp_path / "again.npz", tmp_path / "plain"))
    old, new, exported, plain = (each.score(cohort / "sim-003.edf").stages for each in models)
    assert new == exported
    assert np.mean(np.equal(old, new)) > np.mean(np.equal(old, plain)) + 0.05, "It must forget less of another night."


@pytest.mark.slow
def test_fit_says_if_no_step_helped_and_compares_on_the_validation_subjects(sleepfc, cohort, model, tmp_path):
    flags = ["--config", TINY, f"--config.data.dir={cohort}", "--init", model, "--workdir", tmp_path]
    status, _, err = sleepfc("fit", *flags, *(f"--config.train.phase{n}.learning_rate=0.3" for n in (1, 2)))
    [name] = json.loads((tmp_path / "splits.json").read_text())[0]["validation"]
    old, new = (
        sleepfc_jax.load_model(each).score(cohort / f"{name}.edf", hypnogram=cohort / f"{name}.txt").agreement["kappa"]
        for each in (model, tmp_path)
    )
    assert status == 0
    assert "No step improved on the starting model" in err
    assert f"kappa of {new:.3f}, and the one that it began from has {old:.3f}" in err
