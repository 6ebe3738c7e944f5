"""The files of a run and of each of its folds. `predictions.csv` has a row for each scored test epoch."""

import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.files.atomic import write_json
from sleepfc_jax.formats.files.shared_disk import entries, exists, with_retries
from sleepfc_jax.formats.files.tables import read_csv, write_csv
from sleepfc_jax.formats.stored.versions import check_version, upgrade_settings
from sleepfc_jax.stages import STAGES, UNSCORED, Stages, stage_codes, stage_names

VERSION = 5
PROBABILITY_COLUMNS = tuple(f"p_{stage}" for stage in STAGES)
PREDICTION_COLUMNS = ("fold", "subject", "recording", "epoch", "truth", "stage", *PROBABILITY_COLUMNS)


class Validation(NamedTuple):
    """A row of `history.csv`."""

    phase: int
    step: int
    train_loss: float | None
    validation_loss: float
    validation_accuracy: float
    # A row that an earlier release wrote has none of these.
    validation_kappa: float | None = None
    validation_f1_W: float | None = None
    validation_f1_N1: float | None = None
    validation_f1_N2: float | None = None
    validation_f1_N3: float | None = None
    validation_f1_REM: float | None = None
    head_losses: list[list[float]] | None = None
    """For gradient blending: each head's loss on some training nights, and on the validation nights."""


@dataclass(frozen=True)
class FoldFolder:
    path: Path

    @property
    def model(self) -> Path:
        return self.path / "model.npz"

    @property
    def predictions(self) -> Path:
        return self.path / "predictions.csv"

    @property
    def finished(self) -> bool:
        return exists(self.model) and exists(self.predictions)

    @property
    def has_progress(self) -> bool:
        return any(map(saved_steps, entries(self.path, "phase_"))) or exists(self.model) or exists(self.predictions)

    def checkpoints(self, phase: int) -> Path:
        return self.path / f"phase_{phase}"

    def readout(self, phase: int) -> Path:
        """Returns the path of the phase's readout file, which is written when the fold has been trained."""
        return self.path / f"readout_{phase}.json"

    def write_validation(self, confusion: NDArray[np.int64]) -> None:
        write_json(self.path / "validation.json", {"confusion": confusion.tolist()})

    def read_validation(self) -> list[list[int]] | None:
        """The exported model's confusion matrix on the validation subjects. Earlier releases did not keep it."""
        return read_json(path)["confusion"] if (path := self.path / "validation.json").is_file() else None

    def write_history(self, history: Sequence[Validation]) -> None:
        columns = Validation._fields[: None if any(row.head_losses for row in history) else -1]
        write_csv(self.path / "history.csv", columns, (row[: len(columns)] for row in history))

    def read_history(self) -> list[Validation]:
        rows = read_csv(self.path / "history.csv") if (self.path / "history.csv").is_file() else ()
        return [Validation(*(json.loads(row.get(name) or "null") for name in Validation._fields)) for row in rows]


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def config(self) -> Path:
        return self.path / "config.json"

    @property
    def splits(self) -> Path:
        return self.path / "splits.json"

    @property
    def predictions(self) -> Path:
        return self.path / "predictions.csv"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.json"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    @property
    def model(self) -> Path:
        """The run's single model. Only `sleepfc fit` writes this file."""
        return self.path / "model.npz"

    @property
    def is_run(self) -> bool:
        return self.config.is_file() and (self.fold(0).path.is_dir() or self.predictions.is_file())

    def fold(self, number: int) -> FoldFolder:
        return FoldFolder(self.path / f"fold_{number:02}")

    def folds(self) -> list[FoldFolder]:
        return [self.fold(number) for number in range(len(self.read_splits()))]

    def started_folds(self) -> list[FoldFolder]:
        return [FoldFolder(path) for path in entries(self.path, "fold_") if path.match("fold_[0-9]*")]

    def results(self) -> list[Path]:
        return [path for path in (self.predictions, self.metrics, self.report, self.model) if exists(path)]

    def existing_files(self) -> list[Path]:
        """Returns the existing files and folders that a run would overwrite."""
        description = [path for path in (self.config, self.splits) if exists(path)]
        return description + self.results() + [fold.path for fold in self.started_folds()]

    @property
    def has_progress(self) -> bool:
        """Whether it holds any checkpoint or result."""
        return bool(self.results()) or any(fold.has_progress for fold in self.started_folds())

    def read_record(self) -> dict[str, Any]:
        """The content of `config.json`."""
        record = read_json(self.config)
        if not isinstance(record, dict) or not {"format_version", "command", "config", "dataset"} <= record.keys():
            raise InputError(self.config, "it is not from a run of sleepfc", "Choose another folder.")
        check_version(self.config, record["format_version"], VERSION)
        upgrade_settings(record["config"], record["format_version"])
        return record

    def read_splits(self) -> list[dict[str, list[str]]]:
        return list(read_json(self.splits))


def saved_steps(checkpoints: Path) -> set[int]:
    """Returns the steps for which a phase's folder holds a complete checkpoint."""
    return {int(path.name) for path in entries(checkpoints) if path.name.isdigit()}


def read_json(path: Path) -> Any:
    if not path.is_file():
        cause = f"it has no {path.name}" if path.parent.exists() else "there is no such folder"
        raise InputError(path.parent, cause, "Give the folder of a run.")
    try:
        return json.loads(with_retries(path.read_bytes))
    except ValueError as error:
        raise InputError(path, f"it is damaged ({error})", "Restore it from a copy, or use a new folder.") from error


@dataclass(frozen=True, eq=False)
class Predictions:
    """The predictions for one night."""

    fold: int
    subject: str
    recording: str
    epochs: NDArray[np.int64]
    """The epoch numbers, counted from 0 at the start of the recording."""
    truth: Stages
    stages: Stages
    probabilities: NDArray[np.float32]

    def on_epoch_grid(self, stages: Stages) -> Stages:
        """Puts `truth` or `stages` at their epoch numbers, from the first to the last. The gaps are unscored."""
        placed = np.full(self.epochs[-1] - self.epochs[0] + 1, UNSCORED, np.int8)
        placed[self.epochs - self.epochs[0]] = stages
        return placed


def write_predictions(path: Path, nights: Iterable[Predictions]) -> None:
    write_csv(path, PREDICTION_COLUMNS, prediction_rows(nights))


def read_predictions(path: Path) -> list[Predictions]:
    try:
        groups = itertools.groupby(read_csv(path), lambda row: (int(row["fold"]), row["subject"], row["recording"]))
        return [_night(*names, list(rows)) for names, rows in groups]
    except (KeyError, ValueError) as error:
        raise InputError(path, f"it is damaged ({error})", "Delete it, and run the same command again.") from error


def prediction_rows(nights: Iterable[Predictions]) -> Iterator[tuple[object, ...]]:
    for night in nights:
        columns = night.epochs.tolist(), stage_names(night.truth), stage_names(night.stages)
        for epoch, truth, stage, probabilities in zip(*columns, night.probabilities.tolist(), strict=True):
            yield night.fold, night.subject, night.recording, epoch, truth, stage, *probabilities


def _night(fold: int, subject: str, recording: str, rows: list[dict[str, str]]) -> Predictions:
    return Predictions(
        fold,
        subject,
        recording,
        epochs=np.array([int(row["epoch"]) for row in rows]),
        truth=stage_codes(row["truth"] for row in rows),
        stages=stage_codes(row["stage"] for row in rows),
        probabilities=np.array([[row[column] for column in PROBABILITY_COLUMNS] for row in rows], np.float32),
    )
