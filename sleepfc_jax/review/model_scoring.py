"""Finds the model's stages for a night under review: those that `score` has saved, or else new ones."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.formats.stored.night_files import is_model_output, read_night_record, read_night_table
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


def scored_names(out: Path) -> dict[str, str]:
    """Returns the id of the recording that each name in the folder was scored from, starting with the oldest."""
    paths = sorted(out.glob("*.json"), key=lambda path: path.stat().st_mtime_ns)
    return {path.stem: record.recording_id for path in paths if (record := read_night_record(path))}


def saved_scoring(out: Path, name: str, recording_id: str) -> Scoring | None:
    """Returns the latest stages that `score` has saved for the recording, with what was typed into any of its files."""
    owners = scored_names(out)
    names = [each for each, owner in owners.items() if owner == recording_id]
    if scorings := list(filter(None, (_read(out / f"{each}.csv") for each in names))):
        return scorings[-1]._replace(typed={epoch: stage for each in scorings for epoch, stage in each.typed.items()})
    if owners.get(name) or not (scoring := _read(out / f"{name}.csv")):
        return None
    doubt = f"{name}.csv does not say which recording it was scored from. If it is another's, give --model"
    return scoring._replace(warnings=(doubt, *scoring.warnings))


def _read(csv: Path) -> Scoring | None:
    if not csv.is_file():
        return None
    if not (is_model_output(csv) and (table := read_night_table(csv))):
        log.warning("%s is not as `sleepfc score` wrote it, so the night is scored again", csv)
        return None
    likeliest = np.where(np.isnan(table.probabilities[:, 0]), UNSCORED, table.probabilities.argmax(1))
    stages = np.where(table.corrected, likeliest, table.stages).astype(np.int8)
    typed = {int(epoch): int(table.stages[epoch]) for epoch in np.flatnonzero(table.corrected)}
    scoring = Scoring(stages, table.probabilities, table.flags, [{"file": csv.name, "name": "saved stages"}], typed)
    if not (record := read_night_record(csv.with_suffix(".json"))):
        return scoring
    in_bed = slice(*(int(seconds or 0) // EPOCH_S for seconds in record.lights))
    return scoring._replace(models=record.models, lead=record.leads[0], in_bed=in_bed, warnings=tuple(record.warnings))
