import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import logsumexp, softmax

from sleepfc_jax.evaluator.decoding import Chain, smooth
from sleepfc_jax.training.decoders import fit_crf, fit_hmm, log_likelihood


def chain_of(weights):
    return Chain(weights[:5], *weights[5:].reshape(2, 5, 5))


def score(chain, path, observed):
    moves = sum(chain.transition[a, b] for a, b in itertools.pairwise(path))
    return chain.start[path[0]] + moves + sum(chain.emission[pair] for pair in zip(path, observed, strict=True))


def every_score(chain, observed):
    return [score(chain, path, observed) for path in itertools.product(range(5), repeat=len(observed))]


def noisy_night(seed, epochs=600):
    """Bouts of ten epochs, of which the model gets a fifth wrong."""
    rng = np.random.default_rng(seed)
    truth = np.repeat(rng.integers(5, size=epochs // 10), 10)
    return truth, np.where(rng.random(epochs) < 0.25, rng.integers(5, size=epochs), truth)


@pytest.fixture(scope="module", params=["crf", "hmm"])
def fitted(request):
    nights = [noisy_night(seed) for seed in range(3)]
    return fit_crf(nights) if request.param == "crf" else fit_hmm(nights, 17)


def test_the_likelihood_and_its_gradient_are_brute_forces():
    weights = np.random.default_rng(0).normal(size=55)
    nights = [(np.array([0, 1, -1, 2, 2, 4, 3]), np.array([0, 2, 1, 2, 3, 4, 4])), (np.array([3]), np.array([1]))]
    pieces = [([0, 1], [0, 2]), ([2, 2, 4, 3], [2, 3, 4, 4]), ([3], [1])]

    def brute_force(weights):
        return sum(
            score(chain_of(weights), *pair) - logsumexp(every_score(chain_of(weights), pair[1])) for pair in pieces
        )

    likelihood, gradient = log_likelihood(chain_of(weights), nights)
    assert likelihood == pytest.approx(brute_force(weights))
    assert_allclose(gradient, approx_fprime(weights, brute_force), atol=1e-5)


@pytest.mark.parametrize("length", range(1, 6))
def test_viterbi_finds_the_best_of_all_paths(fitted, length):
    for observed in np.random.default_rng(length).integers(5, size=(4, length)):
        assert score(fitted, fitted.decode(observed), observed) == pytest.approx(max(every_score(fitted, observed)))


def test_decoding_mends_a_new_night(fitted):
    truth, observed = noisy_night(9)
    assert np.mean(fitted.decode(observed) == truth) > np.mean(observed == truth) + 0.08


def test_nothing_is_decoded_across_a_gap_or_a_run():
    sticky = np.zeros(5), 9 * np.eye(5), np.eye(5)
    assert Chain(*sticky).decode(np.array([2, 2, 2, 0, 0])).tolist() == [2] * 5
    assert Chain(*sticky).decode(np.array([2, 2, 2, -1, 0])).tolist() == [2, 2, 2, -1, 0]
    assert Chain(*sticky, run_length=3).decode(np.array([2, 0, 2, 0, 0])).tolist() == [2, 2, 2, 0, 0]


def test_the_hmm_counts_by_hand_and_never_joins_recordings():
    hmm = fit_hmm([(np.array([0, 0, 0]), np.array([0, 0, 1])), (np.array([4, 4]), np.array([4, 4]))], 17)
    assert_allclose(np.exp(hmm.transition[0]), np.array([3, 1, 1, 1, 1]) / 7)
    assert_allclose(np.exp(hmm.emission[0]), np.array([3, 2, 1, 1, 1]) / 8)


def test_smoothing_gives_the_marginals_of_every_path():
    rng = np.random.default_rng(0)
    scores, transition = rng.normal(size=(4, 5)), rng.normal(size=(5, 5))
    chain = Chain(np.zeros(5), transition, scores.T)
    joint = softmax(every_score(chain, range(4))).reshape(5, 5, 5, 5)
    marginals = [np.moveaxis(joint, epoch, 0).sum((1, 2, 3)) for epoch in range(4)]
    assert_allclose(softmax(smooth(scores, transition), axis=1), marginals)
