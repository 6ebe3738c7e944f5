import numpy as np
import pytest

from sleepfc_jax.analysis.review_queue import ReviewQueue
from sleepfc_jax.stages import N2, N3, UNSCORED


@pytest.fixture
def queue():
    """A night of N2 whose doubt falls slowly. Epochs 60 and 90 look alike, and the last has no signal."""
    confidence, spectra = np.linspace(0.8, 0.9, 100), np.random.default_rng(0).normal(size=(100, 15))
    probabilities = np.outer(confidence, np.eye(5)[N2]) + np.outer(1 - confidence, np.eye(5)[N3])
    spectra[90], probabilities[99] = spectra[60], np.nan
    return ReviewQueue(np.int8([N2] * 99 + [UNSCORED]), probabilities, spectra)


def order(queue, said):
    stages = np.int8([said.get(epoch, N2) for epoch in range(100)])
    return queue.order(stages, np.isin(range(100), list(said))).tolist()


def test_it_starts_in_order_of_confidence(queue):
    assert order(queue, {}) == list(range(100))


def test_a_correction_brings_up_its_neighbours_and_the_epochs_like_it(queue):
    after = order(queue, {60: N3})
    assert set(after[:2]) == {59, 61}
    assert 90 in after[:6]
    assert 60 not in after


def test_an_accepted_epoch_makes_its_neighbour_less_doubtful(queue):
    assert order(queue, {0: N2}).index(1) > 10


def test_an_undone_or_unscorable_epoch_teaches_nothing(queue):
    order(queue, {60: N3, 5: N2})
    assert order(queue, {3: UNSCORED}) == [0, 1, 2, *range(4, 100)]
