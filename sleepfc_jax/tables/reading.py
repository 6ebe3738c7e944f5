"""Reads the stages of one night between lights-off and lights-on, with or without its recording."""

import dataclasses
import datetime as dt
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np

from sleepfc_jax.analysis.cohort import CohortNight
from sleepfc_jax.errors import InputError, require_file
from sleepfc_jax.formats.hypnograms.alignment import align
from sleepfc_jax.formats.hypnograms.entries import NoStagesError
from sleepfc_jax.formats.hypnograms.hypnogram import Hypnogram
from sleepfc_jax.formats.hypnograms.options import DEFAULT_OPTIONS, HypnogramOptions
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram
from sleepfc_jax.formats.recordings.lights import Lights
from sleepfc_jax.formats.recordings.opening import open_for_times
from sleepfc_jax.formats.recordings.recording import Recording
from sleepfc_jax.formats.stored.night_files import NightRecord, is_model_output
from sleepfc_jax.formats.stored.reviewed_file import ENDING
from sleepfc_jax.scoring.lights import in_bed, left_out_warning
from sleepfc_jax.stages import EPOCH_S, UNSCORED, Stages
from sleepfc_jax.tables.finding import NightFiles
from sleepfc_jax.tables.grouping import is_ours, owner_of, record_of

_LONGEST_IN_BED_H = 14
_ALL = "all"
"""The group of a night that has none."""


def read_night(files: NightFiles, options: HypnogramOptions) -> CohortNight:
    entry = files.entry
    for path in filter(None, (entry.hypnogram, entry.recording)):
        require_file(path)
    if entry.hypnogram_shift is not None:
        options = dataclasses.replace(options, hypnogram_shift=entry.hypnogram_shift)
    hypnogram = _preferred(files.hypnograms or [entry.recording or Path()], options)
    record = record_of(hypnogram.path)
    if entry.recording and owner_of([hypnogram.path]) not in ("", files.recording_id):
        raise InputError(hypnogram.path, f"it was made from another recording than {entry.recording}", "Move it away.")
    if entry.recording:
        times = open_for_times(entry.recording)
        stages, warnings, _, lights, _ = align(hypnogram, times)
    else:
        stages, lights, times = (
            hypnogram.stages,
            hypnogram.lights.shifted(-hypnogram.origin_s),
            _times(hypnogram, record),
        )
        warnings = [each for each in hypnogram.warnings_without_recording if each not in hypnogram.model_warnings]
    if np.all(stages == UNSCORED):
        raise InputError(hypnogram.path, "it has no scored epoch", "Check the file, or leave it out.")
    if hypnogram.is_review or record:  # these already have the recording's lights, or the user's own
        times = dataclasses.replace(times, lights=Lights())
        lights = record.lights if record and not hypnogram.is_review else lights
    elif is_model_output(hypnogram.path):
        warnings.append("it has no JSON file from `score`, so any lights that were given to `score` are not known")
    try:
        bed, more = in_bed(times, entry.lights_off, entry.lights_on, lights)
    except InputError as error:  # it names the flags of `score`
        cause, remedy = (text.replace("--lights-", "lights_") for text in error.args[1:])
        raise InputError(f"{entry.name} (line {entry.line} of the manifest)", cause, remedy) from error
    if entry.lights_off is None and entry.lights_on is None:
        more += left_out_warning(stages, bed)
    if len(stages[bed]) * EPOCH_S > _LONGEST_IN_BED_H * 3600:
        more.append(f"the time in bed is over {_LONGEST_IN_BED_H} hours; give lights_off and lights_on in a manifest")
    return CohortNight(
        entry.name,
        entry.subject or entry.name,
        entry.group or _ALL,
        stages[bed],
        _reviewed_share(hypnogram, stages, bed),
        simulated=times.simulated or bool(record and record.simulated),
        file=hypnogram.path.name,
        warnings=[*warnings, *more],
    )


def _preferred(paths: Sequence[Path], options: HypnogramOptions) -> Hypnogram:
    """A review is preferred to a scorer's file, and that to a model's."""
    own = [path for path in paths if is_ours(path)]
    reviews = [path for path in own if path.name.endswith(ENDING)]
    if reviews or len(own) == len(paths):
        return read_hypnogram(
            min(reviews or own, key=lambda path: (path.suffix != ".csv", -path.stat().st_mtime)), DEFAULT_OPTIONS
        )
    found, errors = [], []
    for path in (path for path in paths if path not in own):
        try:
            found.append(read_hypnogram(path, options))
        except NoStagesError as error:  # such as a list of other events beside the stages
            errors.append(error)
    if not found:
        raise errors[0]
    for other in found[1:]:
        if not np.array_equal(other.stages, found[0].stages):
            raise InputError(
                found[0].path, f"it disagrees with {other.path.name}", "Name one of them, or use a manifest."
            )
    return found[0]


def _times(hypnogram: Hypnogram, record: NightRecord | None) -> Recording:
    """Stands in for a recording that was not given. It has a start and a length, but no signal."""
    start = record.start_time if record else hypnogram.start_time
    if hypnogram.timing == "clock":
        start = (dt.datetime(2000, 1, 1) + dt.timedelta(seconds=hypnogram.origin_s)).time()
    silence = np.zeros(len(hypnogram.stages), np.float32)
    return Recording(str(hypnogram.path), "", silence, Fraction(1, EPOCH_S), start_time=start)


def _reviewed_share(hypnogram: Hypnogram, stages: Stages, bed: slice) -> float | None:
    if hypnogram.is_review:
        return sum(span.checked for span in hypnogram.spans[bed]) / len(stages[bed])
    return 0.0 if hypnogram.labelled_by else None
