"""Splits subjects into training, validation and test sets. No signal and no stage affects a split."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.files.tables import decode_text, read_bytes
from sleepfc_jax.nights.files import natural_order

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

    def from_file(self, path: Path, subject_of: Mapping[str, str]) -> list[Split]:
        """`subject_of` knows each subject and recording by name. Validation subjects are drawn if none are given."""
        subjects, splits, tested = sorted(set(subject_of.values()), key=natural_order), [], set[str]()
        for number, fold in enumerate(read_folds(path)):
            if unknown := [name for names in fold for name in names if name not in subject_of]:
                cause = f"fold {number} names {listing(unknown, 3)}, which the dataset lacks"
                raise InputError(path, cause, f"Name its subjects ({listing(subjects, 3)}) or its recordings.")
            train, held, test = ({subject_of[name] for name in names} for names in fold)
            if twice := sorted(train & held | train & test | held & test):
                cause = f"in fold {number}, {listing(twice, 3)} would be in two of training, validation and test"
                raise InputError(path, cause, "Keep all of a person's nights in one of them.")
            if twice := sorted(tested & test):
                raise InputError(path, f"it tests {listing(twice, 3)} in two folds", "Test each subject once.")
            tested |= test
            if len(train) < 2 and not held:
                cause = f"fold {number} has no validation subject, and too few training subjects to spare one"
                raise InputError(path, cause, "Give it more subjects.")
            parts = Split(*([name for name in subjects if name in part] for part in (train, held, test)))
            splits.append(parts if held else self._split(parts.train, set(), number + 1)._replace(test=parts.test))
        return splits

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


def read_folds(path: Path) -> list[Split]:
    remedy = 'Give a list of folds, such as [{"train": ["a", "b"], "validation": ["c"], "test": ["d"]}, ...].'
    try:
        folds = json.loads(decode_text(read_bytes(path)))
    except (ValueError, RecursionError) as error:
        raise InputError(path, f"it is not JSON ({error})", remedy) from error
    if not (folds and isinstance(folds, list)):
        raise InputError(path, "it is not a list of folds", remedy)
    for number, fold in enumerate(folds):
        if not (isinstance(fold, dict) and fold.get("train") and fold.get("test")):
            raise InputError(path, f"fold {number} lacks `train` or `test`", remedy)
        if odd := [key for key, names in fold.items() if isinstance(names, list) != (key in Split._fields)]:
            raise InputError(path, f"{odd[0]!r} in fold {number} is not understood", remedy)
    return [Split(*(list(map(str, fold.get(part, ()))) for part in Split._fields)) for fold in folds]
