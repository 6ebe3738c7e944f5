import numpy as np
import pytest
from ml_collections import ConfigDict
from numpy.testing import assert_allclose

from sleepfc_jax.evaluator.readout import Readout
from sleepfc_jax.training.losses import caftlf_weights, sleepfcn_weights, tsanet_weights, weighted_cross_entropy

# Two of the three levels prefer N1, but the sum of the logits prefers N2.
LEVELS = np.log([[0.1, 0.4, 0.3, 0.1, 0.1], [0.1, 0.4, 0.3, 0.1, 0.1], [0.1, 0.1, 0.6, 0.1, 0.1]]).astype(np.float32)
WEIGHTS = 1 + np.arange(25.0).reshape(5, 5)


def test_eq_11_sums_the_levels_logits():
    assert_allclose(Readout().probabilities(LEVELS[None])[0], np.array([1, 16, 54, 1, 1]) / 73, rtol=1e-5)


def test_eq_12_weighs_by_truth_and_summed_prediction():
    losses = weighted_cross_entropy(np.stack([LEVELS] * 3), np.array([1, 2, -1]), WEIGHTS)
    assert_allclose(losses, [-8 * np.log(0.016), -13 * np.log(0.054), 0], rtol=1e-5)


def test_eq_13_by_hand():
    confusion = np.diag([10, 5, 10, 8, 0])
    confusion[1, 0], confusion[1, 2], confusion[2, 3] = 3, 2, 10
    weights = caftlf_weights(ConfigDict({"mu": ()}), np.array([200, 50, 500, 250, 0]), confusion)
    expected = np.ones((5, 5))
    expected[1, 0], expected[1, 2] = 1 + 0.3 * 2.995732, 1 + 0.2 * 2.995732  # ln(1000 / 50)
    expected[2, 3] = 1 + 0.5 * 1  # ln(1000 / 500) is below 1
    assert_allclose(weights, expected, rtol=1e-6)


def test_a_fixed_mu_replaces_the_confusion_but_never_weighs_a_correct_epoch():
    weights = caftlf_weights(ConfigDict({"mu": ((0.5,) * 5,) * 5}), np.full(5, 20), np.eye(5))
    assert_allclose(weights.diagonal(), 1)
    assert weights[0, 1] == pytest.approx(1 + 0.5 * np.log(5))


def test_phase_one_is_plain_cross_entropy_even_with_a_fixed_mu():
    assert_allclose(caftlf_weights(ConfigDict({"mu": ((0.5,) * 5,) * 5}), np.full(5, 20), None), 1)


def test_sleepfcns_eq_3_by_hand():
    # N / N_s is (5, 10, 2.5, 5, 10), and the rarest stage is a quarter of the commonest.
    weights = sleepfcn_weights(None, np.array([20, 10, 40, 20, 10]), None)
    assert_allclose(weights, np.tile([[1.25], [2.5], [0.625], [1.25], [2.5]], 5))
    assert_allclose(sleepfcn_weights(None, np.array([30, 0, 0, 10, 0]), None)[[0, 3], 0], [4 / 9, 4 / 3])


def test_tsanets_eq_10_by_hand():
    # The paper weighs W, N1, N2, N3 and REM by 0.3, 0.4, 0.3, 0.2 and 0.3, whatever the counts or the prediction.
    weights = tsanet_weights(None, np.array([900, 1, 50, 7, 0]), None)
    losses = weighted_cross_entropy(np.stack([LEVELS[:1]] * 5), np.arange(5), weights)
    assert_allclose(losses, [0.690776, 0.366516, 0.361192, 0.460517, 0.690776], rtol=1e-5)
