import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sleepfc_jax
from sleepfc_jax.formats.stored.model_file import read_model
from sleepfc_jax.formats.stored.run_folder import RunFolder, Validation
from sleepfc_jax.training.blending import blending_weights
from sleepfc_jax.training.step import Batch, Learner
from tests.builders import TINY


def history(training, validation):
    """Each argument has a curve for each head."""
    pairs = np.transpose([training, validation], (2, 0, 1))
    return [Validation(1, i, None, 0, 0, head_losses=pair.tolist()) for i, pair in enumerate(pairs)]


def test_the_weights_are_those_worked_out_by_hand():
    # Smoothed over two, a curve (a, b, c) has the slopes (b - a) / 2 and (c - a) / 2, which differ by (c - b) / 2.
    training = [(9, 5, 5), (9, 5, 3), (9, 5, 5)]  # 0, -1, 0
    validation = [(9, 5, 7), (9, 5, 7), (9, 5, 3)]  # G is 1, 1, -1, and so O is 1, 2, -1
    rows = history(training, validation)
    assert_allclose(blending_weights(rows, 2), [0.8, 0.2, 0], atol=1e-6)
    assert_allclose(blending_weights(rows[:2], 2), 1 / 3)


def test_the_weights_stay_while_no_head_has_a_positive_one():
    training, validation = [(9, 5, 5, 0), (9, 5, 3, 0)], [(9, 5, 7, 0), (9, 5, 7, 0)]
    assert_allclose(blending_weights(history(training, validation), 2), [0.8, 0.2])


@pytest.mark.slow
def test_a_head_without_weight_gets_no_gradient_and_the_others_their_share():
    learner = Learner.of(sleepfc_jax.load_config(TINY, {"train.gradient_blending": 2}))
    state, rng = learner.start(learner.init(0), np.ones((5, 5)), 0), np.random.default_rng(0)
    batch = Batch(rng.standard_normal((2, 4, 3000), np.float32), rng.integers(5, size=(2, 4)), 0)
    gradient = jax.jit(jax.grad(lambda params: learner.loss(params, state, batch)[0]))

    def of(*weights):
        found = gradient(state.params | {"head_weights": np.float32(weights)})["network"]["cross_scale"]
        return [found[f"fuse_{level}"]["kernel"] for level in range(3)]

    whole, blended = of(1, 1, 1), of(0.75, 0.25, 0)
    for share, ours, theirs in zip((0.75, 0.25, 0), blended, whole, strict=True):
        assert np.abs(theirs).max() > 1e-4
        assert_allclose(ours, share * theirs, atol=1e-6)


@pytest.mark.slow
def test_a_blended_run_exports_its_weights_and_resumes_to_the_same_model(cohort, tmp_path):
    settings = {"train.gradient_blending": 2, "train.phases": 1, "train.max_steps": 60, "train.phase1.patience": 0}
    config = sleepfc_jax.load_config(TINY, settings | {"data.dir": cohort})
    sleepfc_jax.train(config, tmp_path, folds=[0])
    fold = RunFolder(tmp_path).fold(0)
    first, rows = read_model(fold.model), fold.read_history()
    best = min(range(len(rows)), key=lambda i: rows[i].validation_loss)
    assert_allclose(first.readout["head_weights"], blending_weights(rows[: best + 1], 2))
    assert np.ptp(first.readout["head_weights"]) > 0.01
    assert_allclose([sum(row.head_losses[1]) for row in rows], [row.validation_loss for row in rows], rtol=1e-5)

    fold.model.unlink()
    if best < len(rows) - 1:
        shutil.rmtree(fold.checkpoints(1) / "60")
    sleepfc_jax.train(config, tmp_path, folds=[0])
    again = read_model(fold.model)
    assert (again.readout, fold.read_history()) == (first.readout, rows)
    jax.tree.map(assert_array_equal, again.arrays, first.arrays)


@pytest.mark.slow
def test_a_model_that_also_labels_the_neighbours_can_be_blended(cohort, tmp_path):
    settings = {"model.cnn_filters": 4, "model.tcn_blocks": 1, "model.tcn_filters": 4, "decoder": "none"}
    settings |= {"train.gradient_blending": 2, "train.max_steps": 2, "data.dir": cohort}
    sleepfc_jax.fit(sleepfc_jax.load_config("custom:mltcn", settings), tmp_path)
    assert np.shape(RunFolder(tmp_path).fold(0).read_history()[0].head_losses) == (2, 2)
