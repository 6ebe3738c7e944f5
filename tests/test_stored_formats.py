"""What earlier releases stored opens whole in every later one. The fixtures are never made again."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sleepfc_jax import load_model, load_run, read_hypnogram
from sleepfc_jax.config.loading import load_config
from sleepfc_jax.formats.stored.model_file import FORMER_STARTERS, STARTER, read_model
from sleepfc_jax.formats.stored.reviewed_file import read_review
from sleepfc_jax.review.basis import Settings
from sleepfc_jax.review.folder import Folder
from sleepfc_jax.training.plan import plan_cross_validation
from tests.builders import ROOT, assert_refused, probabilities, read_rows, sine

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture(scope="module", params=[1, 2, 3, 4, 5], ids="version_{}".format)
def stored(request, tmp_path_factory):
    """Four short simulated nights, a config, and the two-fold run that a release made of them."""
    folder = tmp_path_factory.mktemp("stored")
    shutil.unpack_archive(FIXTURES / "version_1.tar.xz", folder)
    if request.param > 1:  # later fixtures share the first one's nights
        shutil.rmtree(folder / "run")
        shutil.unpack_archive(FIXTURES / f"version_{request.param}.tar.xz", folder)
    return folder


@pytest.fixture
def copy(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy"))
    return tmp_path / "copy"


def test_a_stored_model_gives_its_stored_predictions(stored):
    rows = read_rows(stored / "run" / "fold_00" / "predictions.csv")
    rows = [row for row in rows if row["recording"] == rows[0]["recording"]]
    night = load_model(stored / "run" / "fold_00" / "model.npz").score(
        stored / "nights" / f"{rows[0]['recording']}.edf"
    )
    assert_allclose(night.probabilities, probabilities(rows), atol=1e-4)
    assert night.stages == [row["stage"] for row in rows]


def test_a_stored_run_opens_with_its_predictions_and_its_metrics(stored):
    run, metrics = load_run(stored / "run"), json.loads((stored / "run" / "metrics.json").read_text())
    assert run.predictions["stage"].tolist() == [row["stage"] for row in read_rows(stored / "run" / "predictions.csv")]
    assert (run.unfinished_folds, run.config.cv.folds) == ([], 2)
    assert (run.metrics["confusion"], run.metrics["kappa"]) == (metrics["confusion"], pytest.approx(metrics["kappa"]))


def test_stored_checkpoints_export_the_stored_model(sleepfc, stored, copy):
    assert sleepfc("export", "run", "--fold=1", "--out=again.npz")[0] == 0
    again, before = read_model(copy / "again.npz"), read_model(stored / "run" / "fold_01" / "model.npz")
    assert (again.readout, again.arrays.keys()) == (before.readout, before.arrays.keys())
    for name, array in before.arrays.items():
        assert_array_equal(again.arrays[name], array)


@pytest.mark.slow
def test_a_stored_run_resumes_without_training_again(sleepfc, stored, copy):
    for name in ("fold_01/predictions.csv", "fold_01/model.npz", "predictions.csv", "metrics.json"):
        (copy / "run" / name).unlink()
    status, _, err = sleepfc("train", "--config=config.py", "--workdir=run")
    assert status == 0
    assert "validation loss" not in err
    again, before = (probabilities(read_rows(folder / "run" / "predictions.csv")) for folder in (copy, stored))
    assert_allclose(again, before, atol=1e-4)


@pytest.mark.parametrize("stored", [1], indirect=True)
@pytest.mark.slow
def test_a_stored_run_and_its_models_keep_their_protocol(sleepfc, copy):
    (copy / "run" / "fold_01" / "model.npz").unlink()
    (copy / "study.py").write_text("VARIANTS = {'old': {}, 'new': {'fusion': 'balanced'}}")
    shutil.copytree(copy / "run", copy / "study" / "01-old")
    assert sleepfc("study", "study.py", "--config=config.py", "--workdir=study")[0] == 0
    models = [read_model(path) for path in sorted(copy.glob("study/*/fold_*/model.npz"))]
    assert [model.version for model in models] == [1, 5, 5, 5]
    assert all(model.preprocessing["legacy_trimming"] and not model.readout.get("adaptation") for model in models)
    assert not load_config("config.py", {"train.init": "run/fold_00/model.npz"}).preprocessing.legacy_trimming


@pytest.mark.parametrize(("stored", "sha256"), [(2, "d9aba8cab0eb99ce"), (3, "a1d2d247b42ff8f8")], indirect=["stored"])
def test_a_run_that_began_from_a_former_starter_resumes_from_it(copy, sha256):
    """The hashes are those that the releases recorded."""
    record = json.loads((copy / "run" / "config.json").read_text())
    record["config"] |= read_model(next(FORMER_STARTERS.glob(f"{sha256}.npz"), STARTER)).settings
    record["config"]["preprocessing"]["legacy_trimming"] = False
    del record["config"]["preprocessing"]["restore"]
    (copy / "run" / "config.json").write_text(json.dumps(record | {"init": {"sha256": sha256}}))
    plan = plan_cross_validation(load_config("config.py", {"train.init": "starter"}), copy / "run")
    assert plan.starting_model.record["sha256"].startswith(sha256)
    assert not plan.config.preprocessing.restore


@pytest.mark.parametrize("stored", [3], indirect=True)
@pytest.mark.slow
def test_a_run_that_had_begun_starts_its_other_folds_from_the_same_weights(sleepfc, copy):
    assert sleepfc("train", "--config=begun.py", "--workdir=begun")[0] == 0
    now, then = read_model(copy / "begun" / "fold_01" / "model.npz"), read_model(copy / "begun_fold_01.npz")
    for name, array in then.arrays.items():
        # The run takes one step. Where a gradient is near 0, rounding decides the direction of that step of 5e-4.
        assert_allclose(now.arrays[name], array, rtol=1e-3, atol=1.1e-3)


@pytest.mark.parametrize("stored", [4], indirect=True)
@pytest.mark.parametrize(("command", "name", "folds"), [("train", "begun", 2), ("fit", "tuning", 1)])
@pytest.mark.slow
def test_an_interrupted_run_ends_as_its_release_ended_it(sleepfc, copy, command, name, folds):
    """Each run's config, in the fixture, says where it was interrupted."""
    status, _, err = sleepfc(command, f"--config={name}.py", f"--workdir={name}")
    assert status == 0, err
    for fold in range(folds):
        now, then = (copy / folder / f"fold_{fold:02}" for folder in (name, f"{name}_finished"))
        for table in ("history.csv", "predictions.csv"):
            expected = pd.read_csv(then / table)
            pd.testing.assert_frame_equal(pd.read_csv(now / table)[expected.columns], expected, atol=1e-3, rtol=0)
        # Some weights have no effect, and rounding decides their steps. So the models are compared by what they do.
        nights = (load_model(folder / "model.npz").score("nights/sim-002.edf") for folder in (now, then))
        assert_allclose(*(night.probabilities for night in nights), atol=1e-3)


@pytest.mark.parametrize("stored", [4], indirect=True)
def test_a_stored_scoring_is_still_its_models(copy):
    stored = read_rows(copy / "scored" / "sim-001.csv")
    assert_allclose(load_model("start.npz").score("nights/sim-001.edf").probabilities, probabilities(stored), atol=1e-4)
    assert read_hypnogram("scored/sim-001.csv") == [row["stage"] for row in stored]


@pytest.mark.parametrize("stored", [5], indirect=True)
@pytest.mark.parametrize("name", ["channels", "own"])
def test_a_stored_model_of_three_inputs_gives_its_stored_probabilities(stored, name):
    """The second is a user's network, which runs from its graph without its code."""
    night = load_model(stored / f"{name}.npz").score(stored / "psg" / "sim-001.edf")
    assert_allclose(night.probabilities, probabilities(read_rows(stored / f"{name}.csv")), atol=1e-4)


def numbers(value, path=()):
    if isinstance(value, dict | list):
        parts = value.items() if isinstance(value, dict) else enumerate(value)
        return {place: number for key, part in parts for place, number in numbers(part, (*path, key)).items()}
    return {path: value} if isinstance(value, int | float) and path != ("version",) else {}


@pytest.mark.parametrize("stored", [4], indirect=True)
def test_a_stored_agreement_is_known_as_ours_and_its_figures_keep_their_keys(sleepfc, copy):
    consensus, results = copy / "agreement" / "consensus" / "sim-001.csv", copy / "agreement" / "agreement.json"
    assert read_hypnogram(consensus) == [row["stage"] for row in read_rows(consensus)]
    then = numbers(json.loads(results.read_text()))
    sources = "scorer=nights", f"first={FIXTURES / 'reviewed_2'}", f"second={FIXTURES / 'reviewed_1'}"
    assert sleepfc("agree", *sources, "--out=agreement")[0] == 0
    now = numbers(json.loads(results.read_text()))
    assert {place: now.get(place) for place in then} == pytest.approx(then)


@pytest.mark.parametrize("stored", [1], indirect=True)
def test_a_stored_review_opens_whole_in_the_page_in_stats_and_in_training(sleepfc, copy):
    scored = shutil.copytree(FIXTURES / "reviewed_1", copy / "scored")
    review = Folder([copy / "nights" / "sim-001.edf"], Settings(scored)).night(0).progress()
    assert review["reviewed"] == [0, None, 3, 4, None, -1, *[None] * 6]
    assert (review["lights_off"], review["lights_on"]) == (1, 11)

    assert sleepfc("stats", "scored", "--out=tables")[0] == 0
    [night] = read_rows(copy / "tables" / "nights.csv")
    assert [float(night[name]) for name in ("time_in_bed_min", "total_sleep_min", "reviewed_share")] == [5, 2.5, 0.3]

    flags = "--config=config.py", "--config.data.hypnogram_dir=scored", "--config.data.reviewed_only", "--json"
    for other in copy.glob("nights/sim-00[234].*"):
        other.unlink()
    assert json.loads(sleepfc("inspect", *flags)[1])["counts"] == {"W": 1, "N1": 0, "N2": 0, "N3": 1, "REM": 1}
    assert (scored / "sim-001.reviewed.csv").read_text() == (FIXTURES / "reviewed_1/sim-001.reviewed.csv").read_text()


@pytest.mark.parametrize("stored", [1], indirect=True)
def test_a_stored_review_of_version_2_keeps_its_rater_its_start_its_flags_and_its_events(sleepfc, copy):
    own = shutil.copytree(FIXTURES / "reviewed_2", copy / "scored" / "first")
    review = Folder([copy / "nights" / "sim-001.edf"], Settings(own.parent, rater="first")).night(0).progress()
    assert review["reviewed"] == [None, None, 3, 4, *[None] * 8]
    assert review["marks"] == ["unsure:3", "event:95500:4250:arousal", "event:200000:12000:artefact"]
    assert read_review(own / "sim-001.reviewed.csv").started_from.tolist() == [0, 0, 1, 0, 1, 2, 3, 2, 3, 2, 0, 0]

    assert sleepfc("stats", own, "--out=tables")[0] == 0
    [night] = read_rows(copy / "tables" / "nights.csv")
    assert [float(night[name]) for name in ("total_sleep_min", "arousal_index")] == [4, 15]


@pytest.mark.parametrize("stored", [1], indirect=True)
def test_a_stored_review_of_version_3_is_finished_and_keeps_its_recorded_and_rejected_events(sleepfc, copy):
    own = shutil.copytree(FIXTURES / "reviewed_3", copy / "scored" / "first")
    night = Folder([copy / "nights" / "sim-001.edf"], Settings(own.parent, rater="first")).night(0)
    assert (night.progress()["finished"], night.progress()["reviewed"]) == (1, [None, None, 3, 4, *[None] * 8])
    assert night.progress()["marks"] == ["unsure:3", "event:95500:4250:arousal", "rejected:240000:6000:Arousal"]
    assert night.describe()["events"] == [(170, 5, "Arousal"), (240, 6, "Arousal")]

    assert sleepfc("stats", own, "--out=tables")[0] == 0
    [row] = read_rows(copy / "tables" / "nights.csv")
    assert [row[name] for name in ("rater", "finished", "arousals")] == ["first", "True", "2"]


@pytest.mark.parametrize("name", ["sleepfcn", "tsanet"])
def test_stored_models_with_two_epochs_of_context_give_their_stored_probabilities(name):
    """Release 0.1.0 wrote these two models, which have random weights, and computed these probabilities."""
    folder = FIXTURES / "version_1_context"
    night = load_model(folder / f"{name}.npz").score(sine(90, hz=3) * sine(90, hz=0.1, amplitude=1), rate_hz=100)
    assert_allclose(night.probabilities, np.loadtxt(folder / f"{name}.txt"), atol=1e-4)


@pytest.mark.parametrize(
    ("files", "key"), [("config.json", "format_version"), ("fold_00/*/*/record/metadata", "version")]
)
def test_a_newer_run_or_checkpoint_asks_for_an_upgrade(sleepfc, copy, files, key):
    for path in (copy / "run").glob(files):
        path.write_text(json.dumps(json.loads(path.read_text()) | {key: 99}))
    assert_refused(sleepfc("export", "run", "--out=again.npz"), "format version 99", "Upgrade")
