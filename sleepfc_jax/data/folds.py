"""Splits subjects into training, validation and test sets. No signal and no stage affects a split."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sleepfc_jax.errors import InputError

_VALIDATION_SHARE = 0.15
_FEWEST_REVIEWED = 5
FEWEST_EPOCHS = 100
"""With fewer, chance decides which of two models seems better."""


class Split(NamedTuple):
    train: list[str]
    validation: list[str]
    test: list[str]


class Labels(NamedTuple):
    """Where some labels are a model's or a reviewer's, it matters who is held out."""

    epochs: Mapping[str, int]
    """For each subject, the number of epochs that people have labelled."""
    reviewed: Collection[str]


@dataclass(frozen=True)
class Splitter:
    validation: int | None
    """The number of validation subjects, if the user has chosen it."""
    seed: int
    labels: Labels | None = None

    def cross_validation(self, subjects: Sequence[str], folds: int) -> list[Split]:
        """Returns one split per fold. Every subject is in exactly one test set."""
        if len(subjects) < folds:
            cause = f"{folds} folds need at least {folds} subjects, and the dataset has {len(subjects)}"
            raise InputError("cv.folds", cause, "Lower it with --config.cv.folds, or add subjects.")
        tests = np.array_split(np.random.default_rng(self.seed).permutation(len(subjects)), folds)
        return [self._split(subjects, set(test), fold + 1) for fold, test in enumerate(tests)]

    def leaving_out_datasets(self, datasets: Mapping[str, Sequence[str]]) -> list[Split]:
        """Returns one split per dataset, whose subjects are its test set. The others give the validation subjects."""
        if len(datasets) < 2:
            cause = f"it needs at least two datasets, and only {', '.join(datasets)} was found"
            raise InputError("cv.by_dataset", cause, "Add a dataset, or turn it off to split by subject.")
        subjects = [subject for own in datasets.values() for subject in own]
        tests = [set(map(subjects.index, own)) for own in datasets.values()]
        return [self._split(subjects, test, fold + 1) for fold, test in enumerate(tests)]

    def holdout(self, subjects: Sequence[str]) -> Split:
        """Returns a split with no test set, for training a single model."""
        return self._split(subjects, set())

    def _split(self, subjects: Sequence[str], test: set[int], *fold: int) -> Split:
        rest, rng = [i for i in range(len(subjects)) if i not in test], np.random.default_rng([self.seed, *fold])
        if self.labels and rest:
            held = self._with_peoples_labels({i: subjects[i] for i in rest}, self.labels, rng)
        elif len(rest) > (count := self._count(rest)):
            held = set(rng.choice(rest, count, replace=False))
        else:
            needs = f"{len(test)} for test, {count} for validation and 1 for training"
            cause = f"a fold needs {len(test) + count + 1} subjects ({needs}), not {len(subjects)}"
            raise InputError("cv", cause, "Add subjects, or change cv.folds or cv.validation_subjects.")
        return Split(*([subjects[i] for i in sorted(part)] for part in (set(rest) - held, held, test)))

    def _with_peoples_labels(self, subjects: Mapping[int, str], labels: Labels, rng: np.random.Generator) -> set[int]:
        """Only people's labels can validate, and corrections are spent on that only if there are plenty."""
        labelled = [i for i, name in subjects.items() if labels.epochs[name]]
        count = min(self._count(labelled), len(labelled) - 1)
        if count > 0 and (uncorrected := [i for i in labelled if subjects[i] not in labels.reviewed]):
            return set(rng.choice(uncorrected, min(count, len(uncorrected)), replace=False))
        if count <= 0 or (len(labelled) < _FEWEST_REVIEWED and not self.validation):
            return set()
        held = set(rng.choice(labelled, count, replace=False))
        return held if self.validation or sum(labels.epochs[subjects[i]] for i in held) >= FEWEST_EPOCHS else set()

    def _count(self, candidates: Sequence[int]) -> int:
        return self.validation or max(1, round(_VALIDATION_SHARE * len(candidates)))
