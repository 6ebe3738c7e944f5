"""Looks for a shift in time, or a swap of stages, that makes two scorings of a night agree far better."""

import itertools
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.analysis.metrics import agreement, confusion_matrix
from sleepfc_jax.stages import N2, N3, STAGES, Stages

T = TypeVar("T")

FEWEST_EPOCHS = 60
_MOST_SHIFT = 12 * 120
_LEAST_KAPPA = 0.3
"""Below this, the scorings are too different for a better fit to mean anything."""
_LEAST_SHIFT_GAIN = 0.08
_LEAST_SWAP_GAIN = 0.15
_CHANCE_GAIN = 2.5
"""Among many tries, the best improves kappa by chance, by up to about this over the square root of the epochs."""


class Improvement(NamedTuple, Generic[T]):
    change: T
    before: float
    after: float

    @property
    def gain(self) -> float:
        return self.after - self.before


def better_shift(labels: Stages, stages: Stages) -> Improvement[int] | None:
    """The change is the number of epochs by which to move the labels later. At least half the night must overlap."""
    most = min(len(labels) // 2, _MOST_SHIFT)

    def overlap(shift: int) -> tuple[slice, slice]:
        return slice(max(0, -shift), len(labels) - max(0, shift)), slice(max(0, shift), len(labels) + min(0, shift))

    def kappa(theirs: slice, ours: slice) -> float:
        return _kappa(confusion_matrix(labels[theirs], stages[ours]))

    shift = max(range(-most, most + 1), key=lambda shift: kappa(*overlap(shift)))
    theirs, ours = overlap(shift)
    # Leaving out the night's ends may help by itself, so the shift must also beat the same epochs unshifted.
    before = max(kappa(theirs, theirs), kappa(ours, ours), kappa(slice(None), slice(None)))
    found = Improvement(shift, before, kappa(theirs, ours))
    if not _is_convincing(found, _LEAST_SHIFT_GAIN, int(confusion_matrix(labels[theirs], stages[ours]).sum())):
        return None
    return found._replace(before=kappa(slice(None), slice(None)))


def better_relabelling(labels: Stages, stages: Stages) -> Improvement[dict[int, int]] | None:
    """The change maps each of the labels' stages that should be read as another to that other stage."""
    confusion = confusion_matrix(labels, stages)

    def kappa(order: tuple[int, ...]) -> float:
        return _kappa(confusion[np.argsort(order)])

    # Scorers differ in where they draw the line between N2 and N3. If either agrees already, that is not a swap.
    fixed = [stage for stage in (N2, N3) if 2 * confusion[stage, stage] > confusion[stage].sum()]
    orders = [order for order in itertools.permutations(range(len(STAGES))) if all(order[i] == i for i in fixed)]
    # A small cost for each change keeps rare stages in place.
    best = max(orders, key=lambda order: kappa(order) - 0.005 * sum(old != new for old, new in enumerate(order)))
    changes = {old: new for old, new in enumerate(best) if old != new and confusion[old].any()}
    found = Improvement(changes, _kappa(confusion), kappa(best))
    return found if _is_convincing(found, _LEAST_SWAP_GAIN, int(confusion.sum())) else None


def _is_convincing(found: Improvement[T], least_gain: float, epochs: int) -> bool:
    enough = epochs >= FEWEST_EPOCHS and found.after >= _LEAST_KAPPA
    return enough and found.gain >= max(least_gain, _CHANCE_GAIN / np.sqrt(epochs))


def _kappa(confusion: NDArray[np.int64]) -> float:
    return float(agreement(confusion)["kappa"] or 0)
