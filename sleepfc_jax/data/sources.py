"""Finds and reads the files of one scored night."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.edf_header import RECORDING_SUFFIXES, is_edf, read_header
from sleepfc_jax.formats.hypnograms.entries import NoStagesError
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram
from sleepfc_jax.formats.night_outputs import is_model_output
from sleepfc_jax.formats.prepared_night import is_prepared, read_prepared_signal
from sleepfc_jax.formats.recording import Recording, read_recording
from sleepfc_jax.stages import Stages


class Source(NamedTuple):
    name: str
    subject: str
    recording: Path
    hypnograms: tuple[Path, ...]
    """The files that may contain its stages. If there are none, the stages are read from the recording."""
    channel: str = ""


class Labels(NamedTuple):
    stages: Stages
    """One stage for each epoch of the recording."""
    warnings: list[str]
    by_model: bool


def files_under(folder: Path) -> list[Path]:
    """Lists the files under a folder, following links. Skips hidden files and those left by editors and archivers."""
    files: list[Path] = []
    pending, visited = [folder] if folder.is_dir() else [], set()
    while pending:
        if (real := (current := pending.pop()).resolve()) not in visited:
            visited.add(real)
            for path in current.iterdir():
                if not path.name.startswith((".", "~$", "__MACOSX")):
                    (pending if path.is_dir() else files).append(path)
    return sorted(files, key=lambda path: natural_order(str(path)))


def is_recording(path: Path) -> bool:
    """Returns whether the file is a recording. A damaged one counts too, so that it is reported and not skipped."""
    has_suffix = path.suffix.lower() in RECORDING_SUFFIXES
    try:
        return bool(read_header(path).channels) if is_edf(path) else has_suffix or is_prepared(path)
    except (InputError, OSError):
        return has_suffix


def recordings_among(paths: Iterable[Path]) -> list[Path]:
    """Returns the given files and the recordings under the given folders, without duplicates."""
    found: dict[Path, Path] = {}
    for path in paths:
        within = list(filter(is_recording, files_under(path))) if path.is_dir() else [path]
        if not within:
            raise InputError(path, "it holds no recordings", "Give EDF or BDF files, or a folder of them.")
        found |= {file.resolve(): file for file in within}
    return list(found.values())


def natural_order(name: str) -> list[str]:
    """A sort key that puts 2 before 10."""
    return [*(part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)), name]


def no_hypnogram(recording: Path, expected: str) -> InputError:
    return InputError(recording, "it has no hypnogram", f"Add {expected}, or take the recording out of the dataset.")


def open_recording(
    path: Path, *, channel: str | None = None, unit: str | None = None, prefer: str | None = None
) -> Recording:
    if is_prepared(path):
        return read_prepared_signal(path, unit=unit)
    return read_recording(path, channel=channel, unit=unit, prefer=prefer)


def read_labels(source: Source, recording: Recording, codes: str | None) -> Labels:
    found, errors = {}, []
    # Prefer a scorer's files, because `sleepfc score` may have written its own stages into the same folder.
    scorers = [path for path in source.hypnograms if not is_model_output(path)]
    for path in scorers or source.hypnograms or (source.recording,):
        try:
            hypnogram = read_hypnogram(path, codes=codes)
            found[path] = Labels(*hypnogram.align(recording), hypnogram.by_model)
        except InputError as error:
            errors.append(error)
    if not found:
        if not source.hypnograms and isinstance(errors[0], NoStagesError):
            raise no_hypnogram(
                source.recording,
                f"{source.recording.stem}.txt (or .csv, .xml, ...) beside it, or to its row of the manifest",
            )
        raise errors[0]

    (first, labels), *others = found.items()
    for path, other in others:
        if not np.array_equal(labels.stages, other.stages):
            raise InputError(first, f"it disagrees with {path.name}", "Keep one, or choose one in a manifest.")
    warnings = [f"{first.name}: {warning}" for warning in labels.warnings]
    warnings += [f"{first.name} was used, and another file was skipped: {error}" for error in errors]
    return Labels(labels.stages, warnings, any(each.by_model for each in found.values()))
