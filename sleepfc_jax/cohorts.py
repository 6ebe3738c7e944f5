"""Reads the nights of a study between their lights, for the tables of `sleepfc stats`."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sleepfc_jax.analysis.cohort import CohortNight
from sleepfc_jax.analysis.sleep_statistics import unreliable_warning
from sleepfc_jax.errors import InputError, by_warning, describe, listing, require_file
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.formats.recordings.opening import open_for_times
from sleepfc_jax.formats.recordings.recording import Lights
from sleepfc_jax.formats.stored.night_files import read_night_table
from sleepfc_jax.nights.doubts import coarse_stages, nights_of_one_person
from sleepfc_jax.nights.finding import find_nights
from sleepfc_jax.nights.in_bed import in_bed, left_out_warning
from sleepfc_jax.nights.layers import Source, read_stages
from sleepfc_jax.nights.night import Night
from sleepfc_jax.nights.results import is_result, record_of
from sleepfc_jax.stages import EPOCH_S, UNSCORED, UNUSABLE
from sleepfc_jax.system.progress import track

_LONGEST_IN_BED_H = 14
_ALL = "all"
"""The group of a night that has none."""

log = logging.getLogger(__name__)


class Cohort(NamedTuple):
    nights: list[CohortNight]
    failed: list[str]
    """The names of the nights that could not be read. Their errors have been logged."""
    warnings: list[str]


def read_cohort(paths: Sequence[Path], hypnogram_dir: Path | None, options: HypnogramOptions) -> Cohort:
    if hypnogram_dir and not hypnogram_dir.is_dir():
        raise InputError(hypnogram_dir, "there is no such folder", "Check --hypnogram-dir.")
    found, warnings = find_nights(paths, hypnogram_dir)
    nights, failed = [], []
    for night in track(found, "Reading hypnograms", len(found)):
        try:
            nights.append(read_night(night, options))
        except (InputError, OSError) as error:
            if len(found) == 1:
                raise
            log.error("%s", describe(error))
            failed.append(night.name)
    if not nights:
        raise InputError("sleepfc stats", "none of the nights could be read", "Mend the errors above.")
    warnings += _repeats(found) + nights_of_one_person(found, takes_pattern=False) + _warnings_of(nights)
    for warning in warnings:
        log.warning("%s", warning)
    return Cohort(nights, failed, warnings)


def read_night(night: Night, options: HypnogramOptions) -> CohortNight:
    for path in filter(None, (night.hypnogram, night.recording)):
        require_file(path)
    layer = read_stages(night, open_for_times(night.recording) if night.recording else None, options)
    stages, file, warnings = layer.stages, layer.files[-1], list(layer.warnings)
    if np.all(stages == UNSCORED) and not is_result(file):
        raise InputError(file, "it has no scored epoch", "Check the file, or leave it out.")
    if is_result(file) and not (layer.is_reviewed or record_of(file)):
        warnings.append("it has no JSON file from `score`, so any lights that were given to `score` are not known")

    try:
        bed, more = in_bed(layer.times, night.lights_off, night.lights_on, Lights())
    except InputError as error:  # it names the flags of `score`
        cause, remedy = (text.replace("--lights-", "lights_") for text in error.args[1:])
        raise InputError(f"{night.name} (line {night.line} of the manifest)", cause, remedy) from error
    if night.lights_off is None and night.lights_on is None:
        more += left_out_warning(stages, bed)
    if len(stages[bed]) * EPOCH_S > _LONGEST_IN_BED_H * 3600:
        more.append(f"the time in bed is over {_LONGEST_IN_BED_H} hours; give lights_off and lights_on in a manifest")
    share = None if Source.SCORER in layer.sources else float(np.mean(layer.sources[bed] == Source.REVIEWER))
    facts = night.name, night.subject, night.group or _ALL, stages[bed], share, layer.times.simulated
    tables = filter(None, (read_night_table(path) for path in night.files if path.suffix == ".csv" and is_result(path)))
    if not (table := next((each for each in tables if len(each.flags) == len(stages)), None)):
        return CohortNight(*facts, file.name, [*warnings, *more])
    lost = (np.isin(table.flags, UNUSABLE) & (stages == UNSCORED))[bed]
    return CohortNight(*facts, file.name, [*warnings, *more, *unreliable_warning(lost)], int(lost.sum()) * EPOCH_S / 60)


def _repeats(nights: Sequence[Night]) -> list[str]:
    """A manifest may list a file twice with other lights, as for the two halves of a night."""
    names = defaultdict(list)
    for night in nights:
        if same := night.id or tuple(path.resolve() for path in night.files):
            names[same, night.lights_off, night.lights_on].append(night.name)
    return [f"{listing(each)} seem to be the same night, but each is counted" for each in names.values() if each[1:]]


def _warnings_of(nights: Sequence[CohortNight]) -> list[str]:
    warnings = by_warning((night.name, warning) for night in nights for warning in night.warnings)
    warnings += coarse_stages({night.name: night.in_bed for night in nights})
    if by_model := [night.name for night in nights if night.reviewed_share is not None and night.reviewed_share < 1]:
        warnings.insert(
            0, f"{len(by_model)} of {len(nights)} nights are partly or wholly model-labelled ({listing(by_model, 3)})"
        )
    if simulated := sum(night.simulated for night in nights):
        warnings.insert(0, f"{simulated} of {len(nights)} nights are simulated")
    return warnings
