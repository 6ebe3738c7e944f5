"""Finds what a review begins with: the stages that `score` has saved, new ones, a person's scoring, or nothing.

That belongs to the review. Once it has been saved, no flag changes it.
"""

import functools
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.hypnograms.options import DEFAULT_OPTIONS, HypnogramOptions
from sleepfc_jax.formats.recordings.annotations import Lights
from sleepfc_jax.formats.recordings.recording import Recording
from sleepfc_jax.formats.stored.night_files import is_model_output, read_night_record, read_night_table
from sleepfc_jax.formats.stored.reviewed_file import Review
from sleepfc_jax.nights.finding import find_nights
from sleepfc_jax.nights.layers import Layer, Source, read_stages
from sleepfc_jax.nights.night import Night
from sleepfc_jax.nights.raters import rater_key
from sleepfc_jax.nights.results import ResultsFolder, current_results, is_reviewed, safe_name
from sleepfc_jax.scoring.model import Model, open_model
from sleepfc_jax.stages import STAGES, UNSCORED, Stages, stage_codes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """The flags of `sleepfc review` that apply to every night."""

    out: Path
    model: Model | None = None
    channel: str | None = None
    unit: str | None = None
    hypnogram: Path | None = None
    options: HypnogramOptions = field(default=DEFAULT_OPTIONS)
    listed: Mapping[Path | None, Night] = field(default_factory=dict)
    """A manifest may give a recording its own lead, lights and hypnogram."""
    start_from: Path | None = None
    blind: bool = False
    rater: str = ""
    other_inputs: Sequence[str] = ()
    """As `KIND=LABEL`, for a model of several channels."""

    def __post_init__(self) -> None:
        if self.blind and self.start_from:
            raise InputError("--blind", "--start-from would show another scorer's stages", "Give only one of the two.")

    @functools.cached_property
    def folder(self) -> Path:
        """Where the reviews are kept. Each rater has a folder, whose name is never hidden and never leads outside."""
        name = re.sub(r'^[. ]|[. ]$|[<>:"|?*]', "_", safe_name(self.rater))
        others = sorted(self.out.iterdir()) if name and self.out.is_dir() and not (self.out / name).is_dir() else ()
        return next(
            (each for each in others if rater_key(each.name) == rater_key(name) and each.is_dir()), self.out / name
        )

    @property
    def showing_stages(self) -> list[str]:
        """The flags that ask for stages to be shown."""
        flags = {"--model": self.model, "--hypnogram": self.hypnogram, "--start-from": self.start_from}
        return [flag for flag, value in flags.items() if value]

    def continuing(self, saved: Review | None, path: Path) -> "Settings":
        if saved and self.blind and not saved.is_blind:
            raise _began_otherwise(
                path, f"it began {saved.began}, so it can't be continued as a blind review", "--blind"
            )
        if not (saved and saved.is_blind) or self.blind:
            return self
        if flags := " and ".join(self.showing_stages):
            raise _began_otherwise(path, f"it is a blind review, and {flags} would end that", flags)
        return replace(self, blind=True)


class Scoring(NamedTuple):
    """A model's results for the night."""

    stages: Stages
    probabilities: NDArray[np.float32]
    flags: list[str]
    models: list[dict[str, Any]]
    typed: dict[int, int]
    """The stages that someone has typed into the night's CSV file, by epoch."""
    lead: str | None = None
    lights: Lights = Lights()
    warnings: tuple[str, ...] = ()
    saved_stages: Stages | None = None
    """Those of `score`, if it has a table of the night. Every command lays them under a review's own."""

    @classmethod
    def blank(cls, flags: list[str], warnings: list[str]) -> "Scoring":
        """What a blind review has in their place. The flags and the warnings come from the signal alone."""
        probabilities = np.full((len(flags), len(STAGES)), np.nan, np.float32)
        return cls(np.full(len(flags), UNSCORED, np.int8), probabilities, flags, [], {}, warnings=tuple(warnings))


def model_scoring(recording: Path, name: str, recording_id: str | None, settings: Settings) -> Scoring | None:
    """For a blind review no model is run, but saved results still give the lead and the lights."""
    saved = _saved_scoring(settings.out, name, recording_id)
    if settings.blind or (saved and not settings.model):
        return saved
    channels = [*filter(None, [settings.channel]), *settings.other_inputs] or None
    night = (settings.model or open_model()).score(recording, channel=channels, unit=settings.unit)
    typed = saved.typed if saved and len(saved.stages) == len(night.stages) else {}
    facts = typed, next(iter(night.channels), None), Lights(), tuple(night.warnings), saved and saved.stages
    return Scoring(stage_codes(night.stages), night.probabilities, night.flags, night.background.models, *facts)


def persons_scoring(night: Night, lead: Recording, settings: Settings) -> Layer | None:
    """Reads `--start-from`. A model's stages are left out, so that they never count as human labels."""
    if not ((source := settings.start_from) and night.recording):
        return None
    files: tuple[Path, ...] = (source,)
    if source.is_dir():
        inside, own = source.resolve(), settings.folder.resolve()

        def skips(path: Path) -> bool:
            is_ours = is_reviewed(path) and path.resolve().parent == own
            return is_ours or is_model_output(path) or not path.resolve().is_relative_to(inside)

        found = find_nights([night.recording], source, skips).nights[0]
        if not (files := found.files) and found.other_reviews:
            cause = f"it has several reviews of {night.recording.name} ({listing(found.other_reviews)})"
            raise InputError(source, cause, "Give --start-from one rater's folder.")
    if not files:
        raise InputError(source, f"it has no scoring of {night.recording.name}", "Add one, or leave out --start-from.")
    named = Night(night.name, files=files, hypnogram_shift=night.hypnogram_shift)
    if not (layer := read_stages(named, lead, settings.options)).sources.any():
        raise InputError(layer.files[-1], "its stages are a model's", "Give --start-from a person's scoring.")
    layer.scale.require_five_stages(layer.files[-1])
    return layer._replace(stages=np.where(layer.sources == Source.MODEL, UNSCORED, layer.stages))


class Start(NamedTuple):
    stages: Stages
    """What the epochs have until they are reviewed."""
    is_by_a_person: bool = False
    warnings: tuple[str, ...] = ()


def starting_stages(
    saved: Review | None, path: Path, scoring: Scoring, person: Layer | None, settings: Settings
) -> Start:
    """Only a newer scoring by `score` replaces the stages that a review began with, and only until it is finished."""
    if saved and person and not np.array_equal(saved.started_from, person.stages):  # type: ignore[arg-type]
        began = f"it began {saved.began}" + " with other stages" * (saved.started_from is not None)
        raise _began_otherwise(path, f"{began}, and --start-from would replace what is not reviewed", "--start-from")
    if (theirs := person.stages if person else saved.started_from if saved else None) is not None:
        return Start(theirs, is_by_a_person=True)

    is_saved = scoring.saved_stages is not None and np.array_equal(scoring.saved_stages, scoring.stages)
    warnings: tuple[str, ...] = ()
    if scoring.saved_stages is not None and not is_saved:
        warnings = (
            "`sleepfc score` has saved other stages than these of --model. Until the night is finished, `stats` takes "
            "those for the unreviewed epochs; score it with this model too",
        )
    if not saved or saved.is_blind or not (differ := (saved.stages != scoring.stages) & ~saved.checked).any():
        return Start(scoring.stages, warnings=warnings)
    if is_saved and not saved.finished:
        note = f"the night has been scored again, which has changed {differ.sum()} of its unreviewed epochs"
        return Start(scoring.stages, warnings=(note,))
    if settings.model and not is_saved:
        raise _began_otherwise(path, "it began from another model, whose stages --model would replace", "--model")
    note = f"{differ.sum()} unreviewed epochs keep the stages that they had, but the probabilities are another model's"
    return Start(np.where(differ, saved.stages, scoring.stages), warnings=(note,))


def _began_otherwise(path: Path, cause: str, flags: str) -> InputError:
    return InputError(
        path, cause, f"Leave out {flags} to go on with it, or give another --rater to begin a new review."
    )


def _saved_scoring(out: Path, name: str, recording_id: str | None) -> Scoring | None:
    """Returns the latest stages that `score` has saved for the recording, with what was typed into any of its files."""
    folder = ResultsFolder(out)
    if tables := folder.tables_of(recording_id):
        latest, typed = current_results([path for path in tables if read_night_table(path)] or tables)
        return (scoring := _read_scoring(latest)) and scoring._replace(typed=typed | scoring.typed)
    if folder.owner(out / f"{name}.csv") or not (scoring := _read_scoring(out / f"{name}.csv")):
        return None
    warning = f"{name}.csv does not say which recording it was scored from. If it is another's, give --model"
    return scoring._replace(warnings=(warning, *scoring.warnings))


def _read_scoring(csv: Path) -> Scoring | None:
    if not csv.is_file():
        return None
    if not (is_model_output(csv) and (table := read_night_table(csv))):
        log.warning("%s is not as `sleepfc score` wrote it, so the night is scored again", csv)
        return None
    stages, typed = table.stages.copy(), dict(table.typed)
    likeliest = np.where(np.isnan(table.probabilities[:, 0]), UNSCORED, table.probabilities.argmax(1))
    stages[list(typed)] = likeliest[list(typed)]
    models = [{"file": csv.name, "name": "saved stages"}]
    scoring = Scoring(stages, table.probabilities, table.flags, models, typed, saved_stages=stages)
    if not (record := read_night_record(csv.with_suffix(".json"))):
        return scoring
    return scoring._replace(
        models=record.models, lead=record.leads[0], lights=record.lights, warnings=tuple(record.warnings)
    )
