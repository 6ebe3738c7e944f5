"""Correcting a sequence of stages by what usually follows what.

TSA-Net's CRF and MLTCN's HMM are both a chain of potentials over the model's own stages. They differ in how the
potentials are fitted, and share the Viterbi search.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.stages import UNSCORED, Stages, runs

Table = NDArray[np.float64]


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
        for first, stop in scored_runs(observed):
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


def scored_runs(stages: Stages) -> list[tuple[int, int]]:
    return [(start, stop) for start, stop in runs(stages == UNSCORED) if stages[start] != UNSCORED]
