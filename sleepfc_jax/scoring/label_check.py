"""Checks a hypnogram against its signal, with the starter model as a second scorer. It only ever warns."""

import functools

import numpy as np
from ml_collections import ConfigDict

from sleepfc_jax.analysis.label_faults import FEWEST_EPOCHS, better_relabelling, better_shift
from sleepfc_jax.data.preprocessing import preprocess
from sleepfc_jax.data.quality import UNUSABLE
from sleepfc_jax.evaluator.network import Network
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions, flag
from sleepfc_jax.formats.model_file import STARTER
from sleepfc_jax.formats.recording import Recording
from sleepfc_jax.progress import track
from sleepfc_jax.stages import EPOCH_S, STAGES, UNSCORED, Stages


def check_night(labels: Stages, recording: Recording, options: HypnogramOptions) -> list[str]:
    if np.sum(labels != UNSCORED) < FEWEST_EPOCHS:
        return []
    epochs, flags, *_ = preprocess(recording, _starter().preprocessing)
    stages = np.where(np.isin(flags, UNUSABLE), UNSCORED, _starter().probabilities(epochs).argmax(1))
    return _warnings(labels, stages.astype(np.int8), options.hypnogram_shift)


def check_dataset(data: ConfigDict) -> list[str]:
    """Checks every night of a config's `data` section."""
    from sleepfc_jax.data.dataset import read_dataset  # its simulator imports SciPy, which scoring does without

    nights, warnings = read_dataset(data, _starter().preprocessing).nights, []
    for night in track(nights, "Checking the hypnograms against the signals", len(nights)):
        if len(night) >= FEWEST_EPOCHS:
            stages = _starter().probabilities(night).argmax(1).astype(np.int8)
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
