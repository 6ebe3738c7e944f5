"""Reads the predictions of a run or of another program, and checks that they are those of the run's test epochs."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sleepfc_jax.analysis.run_metrics import agreement_of
from sleepfc_jax.errors import InputError, by_warning, listing, require_file
from sleepfc_jax.formats.files.tables import check_unique, parse_number, read_csv, read_records
from sleepfc_jax.formats.hypnograms.names import as_code, label_key, named_stage, parse_codes
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions, flag
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram
from sleepfc_jax.formats.stored.run_folder import (
    PROBABILITY_COLUMNS,
    Predictions,
    RunFolder,
    read_json,
    read_predictions,
)
from sleepfc_jax.nights.cohort_warnings import mixed_codes
from sleepfc_jax.nights.finding import find_nights
from sleepfc_jax.nights.layers import read_stages
from sleepfc_jax.nights.pairing import night_key
from sleepfc_jax.stages import STAGES, UNSCORED
from sleepfc_jax.system.progress import track

Staged = dict[str, dict[int, int]]
"""By recording and epoch."""

_COLUMNS = f"Give the columns recording, epoch and stage, or {PROBABILITY_COLUMNS[0]} to {PROBABILITY_COLUMNS[-1]}."
_NUMBERS = "Number the epochs from 0 at each recording's start, as `load_folds` does."
_REWRITE = "Run `sleepfc train` on it again, which writes its results from its folds."
_SMALL_BYTES = 2_000_000
_SPARE_EPOCHS = 5
"""A hypnogram may be so much longer than its recording."""


def truths(nights: Iterable[Predictions]) -> dict[tuple[str, int], int]:
    return {
        (night.recording, epoch): stage
        for night in nights
        for epoch, stage in zip(night.epochs.tolist(), night.truth.tolist(), strict=True)
    }


def epochs_text(places: Iterable[tuple[str, int]]) -> str:
    (recording, epoch), *others = sorted(places)
    return f"epoch {epoch} of {recording}" + (f" and {len(others):,} more" if others else "")


def of_run(run: RunFolder) -> tuple[list[Predictions], list[str]]:
    """Refuses a `predictions.csv` whose epochs or truth are no longer those that the run's other files record.

    Someone may have a reason to change its stages, so that only gives a warning.
    """
    if not run.predictions.is_file():
        raise InputError(run.path, "it is not a finished cross-validation", "Run `sleepfc train` to its end.")
    nights, folds, warnings = read_predictions(run.predictions), run.folds(), []
    places = Counter((night.recording, epoch) for night in nights for epoch in night.epochs.tolist())
    if doubled := [place for place, count in places.items() if count > 1]:
        raise InputError(run.predictions, f"it repeats {epochs_text(doubled)}", _REWRITE)
    if unstaged := [(night.recording, epoch) for night in nights for epoch in night.epochs[night.stages == UNSCORED]]:
        raise InputError(run.predictions, f"it has no stage for {epochs_text(unstaged)}", _REWRITE)
    fold_of = {subject: number for number, split in enumerate(run.read_splits()) for subject in split["test"]}
    owners = {own["name"]: (own["subject"], fold_of.get(own["subject"])) for own in recorded_nights(run)}
    if moved := [night.recording for night in nights if owners.get(night.recording) != (night.subject, night.fold)]:
        raise InputError(run.predictions, f"the subject or the fold of {moved[0]} is not the run's", _REWRITE)
    if all(fold.predictions.is_file() for fold in folds):
        tested = truths(night for fold in folds for night in read_predictions(fold.predictions))
        check_same_epochs(run.predictions, truths(nights), tested, _REWRITE)
    if run.metrics.is_file():
        then, now = np.array(read_json(run.metrics)["confusion"]), np.array(agreement_of(nights)["confusion"])
        if not np.array_equal(then.sum(1), now.sum(1)):
            cause = f"its {len(places):,} epochs and their truth are not the {then.sum():,} that were tested"
            raise InputError(run.predictions, cause, _REWRITE)
        if not np.array_equal(then, now):
            warnings.append(f"the stages in the predictions.csv of {run.path.name} were changed after the run")
    return nights, warnings


def recorded_nights(run: RunFolder) -> list[dict[str, Any]]:
    return list(run.read_record()["dataset"]["nights"])


def check_same_epochs(
    source: Path, found: Mapping[tuple[str, int], int], tested: Mapping[tuple[str, int], int], remedy: str
) -> None:
    problems = {
        "it lacks {}": tested.keys() - found.keys(),
        "it has {}, which the run did not test": found.keys() - tested.keys(),
        "its truth differs from the run's in {}": [place for place in found if found[place] != tested.get(place)],
    }
    for cause, places in problems.items():
        if places:
            raise InputError(source, cause.format(epochs_text(places)), remedy)


def of_other_program(
    path: Path, run: RunFolder, tested: Sequence[Predictions], options: HypnogramOptions
) -> tuple[list[Predictions], list[str]]:
    """The run gives the truth. A recording's epochs that it did not test, such as unscored ones, are ignored."""
    staged, warnings = read_other_program(path, recorded_nights(run), truth := truths(tested), options)
    if missing := [place for place in truth if staged[place[0]].get(place[1], UNSCORED) == UNSCORED]:
        hint = _NUMBERS if staged[min(missing)[0]] else "Name each night after its recording."
        remedy = " ".join(["Give a stage to every test epoch of every fold.", hint, *(f"Note: {w}." for w in warnings)])
        raise InputError(path, f"it has no stage for {epochs_text(missing)}", remedy)
    return [
        dataclasses.replace(night, stages=np.array([staged[night.recording][i] for i in night.epochs], np.int8))
        for night in tested
    ], warnings


def read_other_program(
    path: Path, nights: Sequence[Mapping[str, Any]], truth: Mapping[tuple[str, int], int], options: HypnogramOptions
) -> tuple[Staged, list[str]]:
    """`nights` are as a run records them."""
    lengths = {night["name"]: night.get("recorded_epochs") for night in nights}
    tested_to = {recording: epoch + 1 for recording, epoch in sorted(truth)}
    if path.is_dir():
        return _from_folder(path, lengths, tested_to, options)
    # A run of an earlier release does not say how long its recordings are.
    known = {name: length or tested_to.get(name, 0) for name, length in lengths.items()}
    return _from_table(path, known, truth, options), []


def _from_table(
    path: Path, lengths: Mapping[str, int], truth: Mapping[tuple[str, int], int], options: HypnogramOptions
) -> Staged:
    staged: Staged = defaultdict(dict)
    codes, column = parse_codes(options.codes or "aasm"), (options.stage_column or "stage").lower()

    def stage_of(cell: str, line: int) -> int:
        if (stage := codes.get(label_key(cell), named_stage(cell))) is None:
            remedy = f"Give {', '.join(STAGES)}, or 0 to 4, or say what it means with {flag('codes')}."
            raise InputError(path, f"line {line} has the stage {cell!r}", remedy)
        return stage

    for line, row in _rows(path, column):
        name, epoch = row["recording"], int(code) if (code := as_code(row["epoch"]) or row["epoch"]).isdecimal() else -1
        if name not in lengths:
            remedy = f"Name the recordings as the run's predictions.csv does ({listing(list(lengths), 3)})."
            raise InputError(path, f"line {line} has the unknown recording {name!r}", remedy)
        if not 0 <= epoch < lengths[name]:
            raise InputError(path, f"line {line} has the unknown epoch {row['epoch']!r} of {name}", _NUMBERS)
        if epoch in staged[name]:
            raise InputError(path, f"line {line} repeats epoch {epoch} of {name}", "Give each epoch one row.")
        if row.get("truth") and (name, epoch) in truth and stage_of(row["truth"], line) != truth[name, epoch]:
            raise InputError(path, f"its truth differs from the run's in line {line}", f"Check its labels. {_NUMBERS}")
        staged[name][epoch] = stage_of(row[column], line) if row.get(column) else _likeliest(row)
    return staged


def _rows(path: Path, column: str) -> Iterator[tuple[int, dict[str, str]]]:
    """A small table may be a spreadsheet's, in any dialect. A large one is a program's, and is read row by row."""
    require_file(path)
    rows: Iterable[tuple[int, dict[str, str]]]
    unique = (column, *PROBABILITY_COLUMNS)  # of two such columns, one may be the truth
    if path.stat().st_size < _SMALL_BYTES:
        rows = read_records(path, ("recording", "epoch"), _COLUMNS, unique)
    else:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            delimiter = max(",;\t", key=(headings := file.readline()).count)
        check_unique(path, [heading.strip('" \n') for heading in headings.split(delimiter)], unique)
        large = read_csv(path, delimiter=delimiter, skipinitialspace=True)
        rows = enumerate(({name.lower(): cell for name, cell in row.items()} for row in large), 2)
    for line, row in rows:
        has_stages = column in row or (column == "stage" and all(name.lower() in row for name in PROBABILITY_COLUMNS))
        if not (has_stages and "recording" in row and "epoch" in row):
            raise InputError(path, "it lacks a column", _COLUMNS.replace("and stage", f"and {column}"))
        yield line, row


def _likeliest(row: Mapping[str, str]) -> int:
    shares = np.array([parse_number(row.get(column.lower(), "")) for column in PROBABILITY_COLUMNS], float)
    return int(shares.argmax()) if np.isfinite(shares).all() and np.ptp(shares) else UNSCORED


def _from_folder(
    folder: Path, lengths: Mapping[str, int | None], tested_to: Mapping[str, int], options: HypnogramOptions
) -> tuple[Staged, list[str]]:
    """A hypnogram starts with its recording. Other nights in the folder are ignored."""
    staged: Staged = defaultdict(dict)
    last_parts = Counter(Path(name).name for name in lengths)
    names = {Path(name).name: name for name in lengths if last_parts[Path(name).name] == 1}
    names |= {key: name for name in lengths for key in (_key(name), name)}
    found, warnings = find_nights([folder])[0], {}
    nights = [(night, name) for night in found if (name := names.get(night.name) or names.get(_key(night.name)))]
    if not nights:
        cause = f"none of its hypnograms is named after a recording of the run ({listing(list(lengths), 3)})"
        raise InputError(folder, cause, f"Rename them. It has {listing([night.name for night in found], 3) or 'none'}.")
    for night, name in track(nights, "Reading hypnograms", len(nights)):
        layer = read_stages(night, None, options)
        layer.scale.require_five_stages(file := layer.files[-1])
        if name in staged:
            raise InputError(folder, f"it has several hypnograms of {name}", "Keep only one of them.")
        staged[name], warnings[name] = dict(enumerate(layer.stages.tolist())), list(layer.warnings)
        if (extra := len(layer.stages) - (lengths[name] or len(layer.stages))) > _SPARE_EPOCHS:
            cause = f"it has {len(layer.stages):,} epochs, and the recording {name} has {lengths[name]:,}"
            raise InputError(file, cause, f"Check that it is that night's, or give {flag('epoch_seconds')}.")
        if options.hypnogram_shift is None and layer.stages[0] == UNSCORED and _counts_from_1(file, options):
            warnings[name].append(
                "its epoch numbers were counted from 1; if they count from 0, give --hypnogram-shift 30"
            )
        elif options.hypnogram_shift is None and abs(extra) > 1 and len(layer.stages) != tested_to.get(name):
            warnings[name].append("its hypnogram and its recording differ in length; check that they start together")
    own = ((name, warning) for name in warnings for warning in warnings[name] if "model" not in warning)
    return staged, [*mixed_codes(warnings.items()), *by_warning(own)]


def _key(name: str) -> str:
    return night_key(Path(f"{name}.edf")).as_posix()


def _counts_from_1(path: Path, options: HypnogramOptions) -> bool:
    """A table without an epoch 0 does. That would shift one which has only the epochs of a trimmed night."""
    with suppress(InputError):
        return (hypnogram := read_hypnogram(path, options)).timing == "number" and hypnogram.spans[0].onset_s > 0
    return False
