"""Correcting a sequence of stages by what usually follows what.

TSA-Net's CRF and MLTCN's HMM are both a chain of potentials over the model's own stages. They differ in how the
potentials are fitted, and share the Viterbi search.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.analysis.metrics import confusion_matrix
from sleepfc_jax.stages import STAGES, UNSCORED, Stages, count_stages, runs

Table = NDArray[np.float64]
Pair = tuple[Stages, Stages]
"""A night's true stages, and the model's."""

_N = len(STAGES)


@dataclass(frozen=True, eq=False)
class Chain:
    """Potentials as logarithms."""

    start: Table
    transition: Table
    """[previous, next]"""
    emission: Table
    """[true, observed]"""
    run_length: int = 0
    """So many epochs are decoded at a time. With 0, all are."""

    def decode(self, observed: Stages) -> Stages:
        """For one recording. Nothing carries over an epoch that has no stage."""
        decoded = observed.copy()
        for first, stop in _scored_runs(observed):
            step = self.run_length or stop - first
            for start in range(first, stop, step):
                part = slice(start, min(start + step, stop))
                decoded[part] = self._viterbi(observed[part])
        return decoded

    def _viterbi(self, observed: Stages) -> list[int]:
        best, came_from = self.start + self.emission[:, observed[0]], []
        for seen in observed[1:]:
            paths = best[:, None] + self.transition
            came_from.append(paths.argmax(0))
            best = paths.max(0) + self.emission[:, seen]
        path = [int(best.argmax())]
        for previous in reversed(came_from):
            path.append(int(previous[path[-1]]))
        return path[::-1]


def mean_chain(chains: Sequence[Chain]) -> Chain:
    """The mean potentials and the longest run length. The order of the chains makes no difference."""

    def mean(name: str) -> Table:
        return np.sort([getattr(chain, name) for chain in chains], axis=0).mean(0)  # sorted, for equal rounding

    lengths = [chain.run_length for chain in chains]
    return Chain(mean("start"), mean("transition"), mean("emission"), max(lengths) if all(lengths) else 0)


def fit_hmm(nights: Sequence[Pair], run_length: int) -> Chain:
    """By counting, with one added to each count so that nothing is impossible."""

    def log_shares(counts: NDArray[np.int64]) -> Table:
        return np.log((counts + 1) / (counts + 1).sum(-1, keepdims=True))

    _, transitions, emissions = _counts(_sequences(nights))
    # A run may start anywhere in a night, so it starts as the stages are spread.
    frequencies = np.sum([count_stages(truth) for truth, _ in nights], axis=0)
    return Chain(log_shares(frequencies), log_shares(transitions), log_shares(emissions), run_length)


def fit_crf(nights: Sequence[Pair]) -> Chain:
    """By conditional likelihood (TSA-Net's eqs. 6 to 9), under a unit Gaussian prior that keeps rare cells finite."""
    from scipy.optimize import minimize

    def unpack(weights: Table) -> Chain:
        return Chain(weights[:_N], *weights[_N:].reshape(2, _N, _N))

    def objective(weights: Table) -> tuple[float, Table]:
        likelihood, gradient = log_likelihood(unpack(weights), nights)
        return float(weights @ weights) / 2 - likelihood, weights - gradient

    fitted = minimize(
        objective, np.zeros(_N + 2 * _N * _N), jac=True, method="L-BFGS-B", bounds=[(-30, 30)] * (_N + 2 * _N * _N)
    )
    return unpack(fitted.x)


def log_likelihood(chain: Chain, nights: Sequence[Pair]) -> tuple[float, Table]:
    """Σ log P(true | observed), and its gradient: the counts seen, less those that the chain expects."""
    sequences = _sequences(nights)
    seen = np.concatenate([counts.ravel() for counts in _counts(sequences)])
    weights = np.concatenate([chain.start, chain.transition.ravel(), chain.emission.ravel()])
    log_partition, expected = _forward_backward(chain, [observed for _, observed in sequences])
    return float(weights @ seen - log_partition), seen - expected


def _forward_backward(chain: Chain, sequences: list[Stages]) -> tuple[float, Table]:
    """All sequences step together, the longest first, so those still running are always the first rows."""
    sequences = sorted(sequences, key=len, reverse=True)
    padded = np.full((len(sequences[0]), len(sequences)), UNSCORED, np.int8)
    for i, sequence in enumerate(sequences):
        padded[: len(sequence), i] = sequence
    steps = [row[row != UNSCORED] for row in padded]
    transition, emission = np.exp(chain.transition), np.exp(chain.emission.T)

    alphas: list[Table] = []
    scales = []
    for observed in steps:
        alpha = (alphas[-1][: len(observed)] @ transition if alphas else np.exp(chain.start)) * emission[observed]
        scales.append(alpha.sum(1, keepdims=True))
        alphas.append(alpha / scales[-1])

    beta, transitions, emissions = np.ones((len(sequences), _N)), np.zeros((_N, _N)), np.zeros((_N, _N))
    for t, observed in reversed(list(enumerate(steps))):
        running = len(observed)
        marginals = alphas[t] * beta[:running]
        emissions += marginals.T @ np.eye(_N)[observed]
        if t:
            ahead = emission[observed] * beta[:running] / scales[t]
            transitions += alphas[t - 1][:running].T @ ahead * transition
            beta[:running] = ahead @ transition.T
    expected = np.concatenate([marginals.sum(0), transitions.ravel(), emissions.ravel()])
    return float(np.log(np.concatenate(scales)).sum()), expected


def _scored_runs(stages: Stages) -> list[tuple[int, int]]:
    return [(start, stop) for start, stop in runs(stages == UNSCORED) if stages[start] != UNSCORED]


def _sequences(nights: Sequence[Pair]) -> list[Pair]:
    return [(truth[a:b], observed[a:b]) for truth, observed in nights for a, b in _scored_runs(truth)]


def _counts(sequences: Sequence[Pair]) -> tuple[NDArray[np.int64], ...]:
    """Of first stages, of transitions, and of true against observed."""
    return (
        count_stages(np.array([truth[0] for truth, _ in sequences])),
        np.sum([confusion_matrix(truth[:-1], truth[1:]) for truth, _ in sequences], axis=0),
        np.sum([confusion_matrix(*pair) for pair in sequences], axis=0),
    )
