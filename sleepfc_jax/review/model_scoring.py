"""Finds the model's stages for a night under review: those that `score` has saved, or else new ones."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.formats.stored.night_files import is_model_output, read_night_record, read_night_table
from sleepfc_jax.nights.results import ResultsFolder, current_results
from sleepfc_jax.scoring.model import Model
from sleepfc_jax.stages import EPOCH_S, UNSCORED, Stages, stage_codes

log = logging.getLogger(__name__)


class Scoring(NamedTuple):
    stages: Stages
    probabilities: NDArray[np.float32]
    flags: list[str]
    models: list[dict[str, Any]]
    typed: dict[int, int]
    """The stages that someone has typed into the night's CSV file, by epoch."""
    lead: str | None = None
    in_bed: slice | None = None
    warnings: tuple[str, ...] = ()


def new_scoring(model: Model, recording: Path, channel: str | None, unit: str | None) -> Scoring:
    night = model.score(recording, channel=channel, unit=unit)
    facts = next(iter(night.channels), None), night.background.in_bed, tuple(night.warnings)
    return Scoring(stage_codes(night.stages), night.probabilities, night.flags, night.background.models, {}, *facts)


def saved_scoring(out: Path, name: str, recording_id: str | None) -> Scoring | None:
    """Returns the latest stages that `score` has saved for the recording, with what was typed into any of its files."""
    folder = ResultsFolder(out)
    if tables := folder.tables_of(recording_id):
        latest, typed = current_results([path for path in tables if read_night_table(path)] or tables)
        return (scoring := _read(latest)) and scoring._replace(typed=typed | scoring.typed)
    if folder.owner(out / f"{name}.csv") or not (scoring := _read(out / f"{name}.csv")):
        return None
    doubt = f"{name}.csv does not say which recording it was scored from. If it is another's, give --model"
    return scoring._replace(warnings=(doubt, *scoring.warnings))


def _read(csv: Path) -> Scoring | None:
    if not csv.is_file():
        return None
    if not (is_model_output(csv) and (table := read_night_table(csv))):
        log.warning("%s is not as `sleepfc score` wrote it, so the night is scored again", csv)
        return None
    stages, typed = table.stages.copy(), dict(table.typed)
    likeliest = np.where(np.isnan(table.probabilities[:, 0]), UNSCORED, table.probabilities.argmax(1))
    stages[list(typed)] = likeliest[list(typed)]
    scoring = Scoring(stages, table.probabilities, table.flags, [{"file": csv.name, "name": "saved stages"}], typed)
    if not (record := read_night_record(csv.with_suffix(".json"))):
        return scoring
    in_bed = slice(*(int(seconds or 0) // EPOCH_S for seconds in record.lights))
    return scoring._replace(models=record.models, lead=record.leads[0], in_bed=in_bed, warnings=tuple(record.warnings))
