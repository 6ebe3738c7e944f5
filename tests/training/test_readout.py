import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from sleepfc_jax import load_model
from sleepfc_jax.analysis.metrics import calibration
from sleepfc_jax.evaluator.readout import Readout
from sleepfc_jax.formats.stored.model_file import read_model
from sleepfc_jax.training.readout import fit_temperature, fusion_weights
from tests.builders import TINY, assert_refused, probabilities, read_rows


def test_the_papers_accuracies_give_its_fusion_weights():
    assert fusion_weights(np.array([[0.7827], [0.8002], [0.7537]])).round(2).ravel().tolist() == [0.96, 1, 0.89]


def test_fusion_by_hand_passes_over_a_missing_neighbour():
    votes = np.log([[[0.2] * 5, [0.6, 0.1, 0.1, 0.1, 0.1], [0.1, 0.6, 0.1, 0.1, 0.1]]])
    votes[0, 0] = 0
    fused = Readout("probabilities", (0.9, 1, 0.5)).probabilities(votes)
    assert_allclose(fused, np.array([[0.65, 0.4, 0.15, 0.15, 0.15]]) / 1.5, rtol=1e-5)


def test_the_temperature_undoes_overconfidence():
    rng = np.random.default_rng(0)
    logits = 2 * rng.normal(size=(5000, 5))
    truth = rng.multinomial(1, softmax(logits, axis=1)).argmax(1)
    assert fit_temperature(3 * logits, truth) == pytest.approx(3, rel=0.05)


def test_calibration_by_hand():
    figures = calibration(np.array([0.95, 0.55, 0.95, 0.55]), np.array([True, False, True, True]))
    assert figures["error"] == pytest.approx(0.05)
    assert [row["accuracy"] for row in figures["review"]][::5] == [0.75, 1, 1]


@pytest.mark.slow
def test_equalising_changes_what_a_fold_learns_from(sleepfc, tiny, model, tmp_path):
    flags = ["train", *tiny, "--folds=0", "--config.train.equalise=true", "--workdir", tmp_path]
    assert_refused(sleepfc(*flags, "--config.adaptation.spectrum=0"), "adaptation.spectrum")
    assert sleepfc(*flags)[0] == 0
    plain, equalised = read_model(model), read_model(tmp_path / "fold_00" / "model.npz")
    assert equalised.readout["adaptation"]["stage_powers"] == plain.readout["adaptation"]["stage_powers"]
    assert not np.allclose(*(each.arrays["batch_stats/stem/norm/var"] for each in (plain, equalised)), rtol=0.01)


@pytest.mark.slow
def test_mltcn_runs_the_same_protocol_and_its_fusion_and_decoder_travel(sleepfc, cohort, tmp_path):
    flags = [f"--config={TINY}:mltcn", f"--config.data.dir={cohort}", "--config.cv.folds=2", "--workdir", tmp_path]
    status, out, _ = sleepfc("train", *flags, "--config.model.tcn_blocks=1", "--config.train.phase1.learning_rate=3e-3")
    assert status == 0
    assert "Without decoding" in out
    metrics, rows = json.loads((tmp_path / "metrics.json").read_text()), read_rows(tmp_path / "predictions.csv")
    truth = np.array([["W", "N1", "N2", "N3", "REM"].index(row["truth"]) for row in rows])
    assert metrics["without_decoding"]["accuracy"] == pytest.approx(np.mean(probabilities(rows).argmax(1) == truth))
    assert metrics["accuracy"] != metrics["without_decoding"]["accuracy"]

    model = shutil.copy(tmp_path / "fold_00" / "model.npz", tmp_path / "alone.npz")
    assert read_model(model).readout["head_weights"][2:4] == [1, 1]
    own = [row for row in rows if row["recording"] == rows[0]["recording"]]
    night = load_model(model).score(cohort / f"{rows[0]['recording']}.edf")
    assert_allclose(night.probabilities, probabilities(own), atol=1e-4)
    assert night.stages == [row["stage"] for row in own]
