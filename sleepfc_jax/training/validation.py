"""How well a state does on the validation subjects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from sleepfc_jax.analysis.metrics import Confusion, confusion_matrix
from sleepfc_jax.data.labelled_night import LabelledNight
from sleepfc_jax.data.windows import Floats
from sleepfc_jax.stages import UNSCORED, Stages


class Scores(NamedTuple):
    loss: float
    """Unweighted cross-entropy, summed over the heads. Both phases use it, so their curves can be compared."""
    confusion: Confusion

    @property
    def accuracy(self) -> float:
        return float(self.confusion.trace() / self.confusion.sum())


def validation_scores(nights: Sequence[LabelledNight], logits: Sequence[Floats]) -> Scores:
    """Always uses the summed logits, so that changing the readout never changes training."""
    truth, scored = scored_epochs(nights, logits)
    return Scores(cross_entropy(scored, truth), confusion_matrix(truth, scored.sum(1).argmax(-1)))


def scored_epochs(nights: Sequence[LabelledNight], logits: Sequence[Floats]) -> tuple[Stages, Floats]:
    truth = np.concatenate([night.truth for night in nights])
    if np.all(truth == UNSCORED):  # nobody has reviewed these nights, and training must still know when to stop
        truth = np.concatenate([night.stages for night in nights])
    return truth[truth != UNSCORED], np.concatenate(logits)[truth != UNSCORED]


def cross_entropy(logits: Floats, truth: Stages) -> float:
    """The logits are (epochs, heads, stages). The loss is summed over the heads and averaged over the epochs."""
    return float(-log_softmax(logits.astype(float), axis=-1)[np.arange(len(truth)), :, truth].sum(-1).mean())
