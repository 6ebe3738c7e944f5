"""Says whether fine-tuning has helped, on people's labels that the new model was not trained on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sleepfc_jax.analysis.bland_altman import FEWEST_SUBJECTS
from sleepfc_jax.analysis.metrics import agreement, confusion_matrix
from sleepfc_jax.analysis.significance import over_subjects
from sleepfc_jax.data.folds import FEWEST_EPOCHS
from sleepfc_jax.data.labelled_night import LabelledNight
from sleepfc_jax.stages import STAGES, Stages


def compare_with_start(
    nights: Sequence[LabelledNight], before: Sequence[Stages] = (), after: Sequence[Stages] = ()
) -> dict[str, Any]:
    """Takes the validation nights, and the stages that each of the two models gives them."""
    subjects = sorted({night.subject for night in nights})
    matrices = np.zeros((len(subjects), 2, len(STAGES), len(STAGES)), int)
    for night, *staged in zip(nights, before, after, strict=True):
        matrices[subjects.index(night.subject)] += [confusion_matrix(night.by_people, stages) for stages in staged]

    def kappas(pair: np.ndarray) -> np.ndarray:
        return np.array([agreement(confusion)["kappa"] for confusion in pair], float)

    enough, both = len(subjects) >= FEWEST_SUBJECTS, kappas(matrices.sum(0))
    return {
        "subjects": len(subjects),
        "epochs": int(matrices[:, 0].sum()),
        "simulated": any(night.simulated for night in nights),
        "kappas": both.tolist() if np.isfinite(both).all() else None,
        "gain_interval": over_subjects(matrices, lambda pair: np.diff(kappas(pair)))[0] if enough else None,
    }


def verdict(comparison: Mapping[str, Any]) -> str:
    """Puts the result of `compare_with_start` into words."""
    unchanged = "No step improved on the starting model, so the new model has its weights, and only a new readout. "
    opening = unchanged if comparison["unchanged"] else ""
    if comparison["epochs"] < FEWEST_EPOCHS or not comparison["kappas"]:
        return (
            f"{opening}There were too few people's labels to tell whether the new model is better than the one that it "
            "began from. To find out, review nights of five people or more."
        )
    (before, after), interval, people = comparison["kappas"], comparison["gain_interval"], comparison["subjects"]
    if not interval:
        doubt = "That is too few subjects to rule out chance."
    else:
        outcome = "better" if interval[0] > 0 else "worse" if interval[1] < 0 else "not shown to be better"
        doubt = f"The change has a 95% interval of {interval[0]:+.3f} to {interval[1]:+.3f}, so it is {outcome}."
    subjects = f"{people} {'simulated ' * comparison['simulated']}subject{'s' * (people > 1)}"
    return (
        f"{opening}On {comparison['epochs']:,} epochs that it was not trained on, from {subjects}, the new model has a "
        f"kappa of {after:.3f}, and the one that it began from has {before:.3f}. {doubt} These epochs also chose the "
        "checkpoint, which favours the new model a little."
    )
