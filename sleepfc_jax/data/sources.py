"""The files of one scored night, and the labels that they give."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.hypnograms.alignment import align
from sleepfc_jax.formats.hypnograms.entries import NoStagesError
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram
from sleepfc_jax.formats.hypnograms.sidecars import sidecars
from sleepfc_jax.formats.recordings.mne_files import companions
from sleepfc_jax.formats.recordings.recording import Recording
from sleepfc_jax.formats.stored.night_files import is_model_output, recording_stem
from sleepfc_jax.stages import Stages


class Source(NamedTuple):
    name: str
    subject: str
    recording: Path
    hypnograms: tuple[Path, ...]
    """The files that may hold its stages. If none does, the recording must hold them itself."""
    channel: str = ""
    hypnogram_shift: float | None = None
    is_listed: bool = False
    """Whether a manifest lists it. Its subject and its hypnogram are then the user's own choice."""
    stage_column: str | None = None
    """The column that its layout keeps the stages in. The user may choose another."""

    def options(self, of_dataset: HypnogramOptions) -> HypnogramOptions:
        shift = of_dataset.hypnogram_shift if self.hypnogram_shift is None else self.hypnogram_shift
        column = of_dataset.stage_column or self.stage_column
        return dataclasses.replace(of_dataset, hypnogram_shift=shift, stage_column=column)

    @property
    def files(self) -> list[Path]:
        """Every file that reading the night depends on."""
        beside = [sidecar for hypnogram in self.hypnograms for sidecar in sidecars(hypnogram)]
        return [self.recording, *companions(self.recording), *self.hypnograms, *beside]


class Labels(NamedTuple):
    stages: Stages
    """One for each epoch of the recording."""
    warnings: list[str]
    by_model: bool
    checked: Stages | None
    """If the stages are from a review, the reviewer's alone."""


def no_hypnogram(recording: Path, expected: str) -> InputError:
    return InputError(recording, "it has no hypnogram", f"Add {expected}, or take the recording out of the dataset.")


def read_labels(source: Source, recording: Recording, options: HypnogramOptions) -> Labels:
    options = source.options(options)
    # Scoring into the recordings' own folder leaves the model's stages beside the scorer's.
    scorers = [path for path in source.hypnograms if not is_model_output(path)]
    found, errors = _read_each(scorers or source.hypnograms, recording, options)
    is_named = source.is_listed and bool(source.hypnograms)
    if not (found or is_named) and all(isinstance(error, NoStagesError) for error in errors):
        found, own_errors = _read_each([source.recording], recording, options)
        errors += [error for error in own_errors if not isinstance(error, NoStagesError)]
    faults = [error for error in errors if not _is_only_metadata(error)]
    if not found:
        if reasons := faults or [each for each in errors if is_named or not each.args[0].endswith(".json")]:
            raise min(reasons, key=lambda error: isinstance(error, NoStagesError))
        beside = f"{recording_stem(source.recording)}.txt (or .csv, .xml, ...) beside it"
        raise no_hypnogram(
            source.recording, f"{beside}, or under data.hypnogram_dir with a unique name, or in a manifest"
        )

    (first, labels), *others = found.items()
    for path, other in others:
        if not np.array_equal(labels.stages, other.stages):
            raise InputError(first, f"it disagrees with {path.name}", "Keep one, or choose one in a manifest.")
    warnings = [f"{first.name}: {warning}" for warning in labels.warnings]
    warnings += [f"{first.name} was used, not {error}" for error in faults]
    return labels._replace(warnings=warnings, by_model=any(each.by_model for each in found.values()))


def _read_each(
    paths: Sequence[Path], recording: Recording, options: HypnogramOptions
) -> tuple[dict[Path, Labels], list[InputError]]:
    found, errors = {}, []
    for path in paths:
        try:
            hypnogram = read_hypnogram(path, options)
            aligned = align(hypnogram, recording)
            checked = aligned.checked if hypnogram.is_review else None
            found[path] = Labels(aligned.stages, aligned.warnings, hypnogram.labelled_by is not None, checked)
        except InputError as error:
            errors.append(error)
    return found, errors


def _is_only_metadata(error: InputError) -> bool:
    """A sidecar or a list of events need not hold stages, so it is not a faulty hypnogram."""
    return isinstance(error, NoStagesError) and error.args[0].endswith((".json", "_events.tsv"))
