"""Computes a run's metrics from its predictions."""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from sleepfc_jax.analysis.bland_altman import Pairs, bland_altman, paired_statistics
from sleepfc_jax.analysis.group_statistics import low_outliers, stage_agreement
from sleepfc_jax.analysis.metrics import agreement, calibration, confusion_matrix
from sleepfc_jax.formats.stored.run_folder import Predictions
from sleepfc_jax.stages import STAGES

_EPOCHS_WITHOUT_CONTEXT = 9
"""The number of epochs that SleepFC's Table III skips at the start of each night. It is the same for every model."""


def agreement_of(nights: Sequence[Predictions], *, skip: int = 0) -> dict[str, Any]:
    """The metrics of all the nights' epochs together."""
    return agreement(np.sum([confusion_matrix(night.truth[skip:], night.stages[skip:]) for night in nights], axis=0))


def grouped(nights: Sequence[Predictions], key: str) -> list[dict[str, Any]]:
    """Returns the metrics of each fold or of each subject. `key` is "fold" or "subject"."""
    groups = defaultdict(list)
    for night in nights:
        groups[getattr(night, key)].append(night)
    return [{key: value} | agreement_of(group) for value, group in groups.items()]


def before_decoding(night: Predictions) -> Predictions:
    return dataclasses.replace(night, stages=night.probabilities.argmax(1).astype(np.int8))


def run_metrics(
    nights: Sequence[Predictions],
    *,
    decoded: bool,
    simulated: bool,
    warnings: Sequence[str],
    dataset_of: Mapping[str, str] | None = None,
    partly_reviewed: Collection[str] = (),
) -> dict[str, Any]:
    """Returns the content of `metrics.json`. For a pool, `dataset_of` gives each subject's dataset."""
    # Calibration is measured on the stages before decoding, because a decoder gives no probabilities.
    plain = list(map(before_decoding, nights))
    confidence = np.concatenate([night.probabilities.max(1) for night in plain])
    correct = np.concatenate([night.stages == night.truth for night in plain])
    subjects, partial = _by_subject(nights), [night.recording for night in nights if night.recording in partly_reviewed]
    return {
        "simulated": simulated,
        "warnings": list(warnings),
        **agreement_of(nights),
        "full_context": agreement_of(nights, skip=_EPOCHS_WITHOUT_CONTEXT),
        **(
            {"without_decoding": agreement_of(plain), "decoding": _effect_of_decoding(plain, nights)} if decoded else {}
        ),
        "calibration": calibration(confidence, correct),
        "folds": grouped(nights, "fold"),
        "subjects": subjects,
        "stage_agreement": {stage: stage_agreement(subjects, stage) for stage in STAGES},
        "statistics_agreement": {name: bland_altman(pairs) for name, pairs in whole_nights(nights, partial).items()},
        **({"partly_reviewed": partial} if partial else {}),
        **({"datasets": _by_dataset(nights, dataset_of)} if dataset_of else {}),
    }


def whole_nights(nights: Sequence[Predictions], partly_reviewed: Collection[str]) -> dict[str, Pairs]:
    """Returns the model's and the scorer's statistics. Part of a night has no meaningful ones."""
    return paired_statistics([night for night in nights if night.recording not in partly_reviewed])


def _by_subject(nights: Sequence[Predictions]) -> list[dict[str, Any]]:
    rows, folds = grouped(nights, "subject"), {night.subject: night.fold for night in nights}
    outliers = low_outliers([row["kappa"] for row in rows])
    return [row | {"fold": folds[row["subject"]], "outlier": low} for row, low in zip(rows, outliers, strict=True)]


def _by_dataset(nights: Sequence[Predictions], dataset_of: Mapping[str, str]) -> list[dict[str, Any]]:
    rows = []
    for name in sorted({dataset_of[night.subject] for night in nights}):  # given folds may test only some
        own = [night for night in nights if dataset_of[night.subject] == name]
        sizes = {"subjects": len({night.subject for night in own}), "recordings": len(own)}
        rows.append({"dataset": name} | sizes | agreement_of(own))
    return rows


def _effect_of_decoding(before: Sequence[Predictions], after: Sequence[Predictions]) -> dict[str, Any]:
    """Counts the stages that the decoder changed, and the stage transitions, as in TSA-Net's Figs. 6 and 7."""
    old, new = (np.concatenate([night.stages for night in nights]) for nights in (before, after))
    truth, changed = np.concatenate([night.truth for night in after]), old != new
    return {
        "changes": confusion_matrix(old[changed], new[changed]).tolist(),
        "made_right": int(np.sum(changed & (new == truth))),
        "made_wrong": int(np.sum(changed & (old == truth))),
        "transitions": {
            "before": _transitions(before, "stages"),
            "after": _transitions(after, "stages"),
            "truth": _transitions(after, "truth"),
        },
    }


def _transitions(nights: Sequence[Predictions], column: str) -> list[list[int]]:
    """Counts how often each stage (row) is followed by each stage (column) in adjacent epochs of the same night."""
    counts = np.zeros((len(STAGES), len(STAGES)), int)
    for night in nights:
        stages, adjacent = getattr(night, column), np.diff(night.epochs) == 1
        counts += confusion_matrix(stages[:-1][adjacent], stages[1:][adjacent])
    return [row.tolist() for row in counts]
