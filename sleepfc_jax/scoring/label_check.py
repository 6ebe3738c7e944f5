"""Checks a hypnogram against its signal, with the starter model as a second scorer. It only ever warns.

It looks for a shift in time, or a swap of stages, that makes the two scorings agree far better.
"""

import dataclasses
import functools
import itertools
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from ml_collections import ConfigDict
from numpy.typing import NDArray

from sleepfc_jax.analysis.metrics import agreement, confusion_matrix, likeliest_shift
from sleepfc_jax.data.epochs import Epochs
from sleepfc_jax.evaluator.decoding import decoded
from sleepfc_jax.evaluator.network import Network
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions, flag
from sleepfc_jax.formats.recordings.inputs import Inputs
from sleepfc_jax.formats.recordings.recording import Recording
from sleepfc_jax.formats.stored.model_file import STARTER
from sleepfc_jax.preprocessing.pipeline import preprocess
from sleepfc_jax.stages import EPOCH_S, N2, N3, STAGES, UNSCORED, Stages
from sleepfc_jax.system.progress import track

T = TypeVar("T")

FEWEST_EPOCHS = 60
_MOST_SHIFT = 12 * 120
_LEAST_KAPPA = 0.3
"""Below this, the scorings are too different for a better fit to mean anything."""
_LEAST_SHIFT_GAIN = 0.08
_LEAST_SWAP_GAIN = 0.15
_CHANCE_GAIN = 2.5
"""Among many tries, the best improves kappa by chance, by up to about this over the square root of the epochs."""


def check_night(labels: Stages, recording: Recording, options: HypnogramOptions) -> list[str]:
    if np.sum(labels != UNSCORED) < FEWEST_EPOCHS:
        return []
    epochs, flags, *_ = preprocess(recording, _starter().preprocessing)
    return _warnings(labels, decoded(_starter().probabilities(Epochs.of(epochs, flags))), options.hypnogram_shift)


def check_dataset(data: ConfigDict) -> list[str]:
    """Checks every night of a config's `data` section."""
    from sleepfc_jax.data.dataset import read_dataset  # its simulator imports SciPy, which scoring does without

    # Without restoration, these are the cached nights that `sleepfc_lite` trains on.
    settings, lead = dataclasses.replace(_starter().preprocessing, restore=False), Inputs.parse(data.inputs).main
    nights, warnings = read_dataset(data, settings, Inputs((lead,))).nights, []
    for night in track(nights, "Checking the hypnograms against the signals", len(nights)):
        if len(night) >= FEWEST_EPOCHS:
            stages = decoded(_starter().probabilities(night.signal))
            warnings += [f"{night.name}: {each}" for each in _warnings(night.stages, stages, night.hypnogram_shift)]
    return warnings


@functools.cache
def _starter() -> Network:
    return Network(STARTER)


def _warnings(labels: Stages, stages: Stages, shift_so_far_s: float | None) -> list[str]:
    shift, relabelling = better_shift(labels, stages), better_relabelling(labels, stages)
    if shift and not (relabelling and relabelling.gain > shift.gain):
        seconds = shift.change * EPOCH_S
        remedy = flag("hypnogram_shift", seconds + (shift_so_far_s or 0))
        return [
            f"the hypnogram may be shifted. The starter model agrees with it far better if it is moved about "
            f"{abs(seconds) / 60:g} min {'later' if seconds > 0 else 'earlier'} (kappa {shift.after:.2f}, not "
            f"{shift.before:.2f}). If it is out of place, give {remedy}"
        ]
    if relabelling:
        changes = ", ".join(f"{STAGES[old]} as {STAGES[new]}" for old, new in relabelling.change.items())
        return [
            f"the hypnogram's codes may be swapped. The starter model agrees with it far better if it is read with "
            f"{changes} (kappa {relabelling.after:.2f}, not {relabelling.before:.2f}). "
            f"If its labels mean other stages, say so with {flag('codes')}"
        ]
    return []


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

    shift = likeliest_shift(labels, stages, most)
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
