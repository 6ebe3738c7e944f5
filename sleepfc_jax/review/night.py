"""A night that is open for review, with the stages that `score` has saved for it, or else new ones."""

import dataclasses
import logging
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.analysis.review_queue import ReviewQueue, sleep_onset_rem
from sleepfc_jax.analysis.sleep_statistics import sleep_statistics
from sleepfc_jax.analysis.staged_night import Background, Origin, StagedNight
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.evaluator.adaptation import night_powers
from sleepfc_jax.formats.hypnograms.options import DEFAULT_OPTIONS, HypnogramOptions
from sleepfc_jax.formats.hypnograms.times import seconds_of_day
from sleepfc_jax.formats.recordings.opening import Channel, open_channels, open_recording
from sleepfc_jax.formats.recordings.recording import Lights
from sleepfc_jax.formats.stored.night_files import is_model_output, read_night_record, read_night_table
from sleepfc_jax.formats.stored.reviewed_file import ENDING, Review
from sleepfc_jax.nights.in_bed import in_bed
from sleepfc_jax.nights.night import Night, recording_id
from sleepfc_jax.nights.results import ResultsFolder, current_results
from sleepfc_jax.preprocessing.pipeline import Preprocessing, preprocess
from sleepfc_jax.preprocessing.spectra import RANGE_HZ, spectrogram
from sleepfc_jax.report.night_files import export_review
from sleepfc_jax.report.wording import STATISTIC_LABELS, statistic_text
from sleepfc_jax.review.montage import MARGIN_S, choose_traces
from sleepfc_jax.review.store import Change, Store
from sleepfc_jax.scoring.model import Model, aligned_hypnogram, open_model
from sleepfc_jax.stages import EPOCH_S, STAGES, UNSCORED, Stages, stage_codes, stage_names

_FOR_DISPLAY = Preprocessing(0.3, 35, 4, "iqr", 20)
_SPECTROGRAM_COLUMNS = 4000
_QUEUE_LENGTH = 200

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
    """A manifest may give a recording its own lead and lights."""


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


class OpenNight:
    def __init__(self, recording: Path, name: str, settings: Settings) -> None:
        self._name, self._lock = name, threading.Lock()
        own_id, listed = recording_id(recording), settings.listed.get(recording) or Night(name)
        settings = dataclasses.replace(settings, channel=listed.channel or settings.channel)
        self._scoring = scoring = _scoring(recording, _saved_scoring(settings.out, name, own_id), settings)
        self._lead = lead = open_recording(recording, channel=settings.channel, unit=settings.unit, prefer=scoring.lead)
        if len(scoring.stages) != lead.epochs:
            cause = f"it has {len(scoring.stages)} epochs, and {recording} has {lead.epochs}"
            raise InputError(settings.out / f"{name}.csv", cause, "Score the night again, or give --model.")
        self._second = aligned_hypnogram(settings.hypnogram, settings.options, lead) if settings.hypnogram else None
        lights = listed.lights_off, listed.lights_on
        bed = scoring.in_bed if scoring.in_bed and not any(lights) else in_bed(lead, *lights, Lights())[0]
        first = _first_review(scoring, bed, own_id)
        self._store = Store(settings.out / f"{name}{ENDING}", scoring.stages, first)
        self._store.read()  # a damaged file is reported before the work begins

        scored = Channel(lead.channel or "EEG", float(lead.rate_hz), lead.samples, lead.unit_warning is None)
        self.traces = choose_traces(scored, open_channels(recording, settings.unit))
        epochs, step = preprocess(lead, _FOR_DISPLAY).epochs, lead.epochs // _SPECTROGRAM_COLUMNS + 1
        self._spectrogram = spectrogram(epochs[::step], scoring.stages[::step] != UNSCORED)
        self._queue = ReviewQueue(scoring.stages, scoring.probabilities, night_powers(epochs))

    @property
    def epochs(self) -> int:
        return len(self._scoring.stages)

    def describe(self) -> dict[str, Any]:
        """Returns what the page needs once. `page/types.js` explains the keys."""
        scoring, lead, second = self._scoring, self._lead, self._second
        warnings = [*scoring.warnings, *(second.warnings if second else ())]
        checked = self._store.read().checked
        if ignored := [epoch for epoch in scoring.typed if not checked[epoch]]:
            warnings.append(f"the stages typed into the CSV file for epochs {listing(ignored)} are not in this review")
        return {
            "name": self._name,
            "file": self._store.path.name,
            "simulated": lead.simulated,
            "start_s": lead.start_time and seconds_of_day(lead.start_time),
            "margin_s": MARGIN_S,
            "model": ", ".join(model["file"] for model in scoring.models),
            "model_stages": scoring.stages.tolist(),
            "probabilities": np.nan_to_num(scoring.probabilities).astype(float).round(3).tolist(),
            "flags": scoring.flags,
            "second_stages": second and second.checked.tolist(),
            "warnings": warnings,
            "traces": [trace.describe() for trace in self.traces],
            "spectrogram": {"rows": self._spectrogram.shape[1], "range_hz": RANGE_HZ},
        }

    def spectrogram(self) -> bytes:
        """Returns a byte for each column and frequency: 1 to 255 for the power, or 0 for no signal."""
        return np.nan_to_num(1 + 254 * self._spectrogram).astype(np.uint8).tobytes()

    def progress(self, changes: Sequence[Change] = ()) -> dict[str, Any]:
        """Saves any changes, and then returns the saved review and what follows from it."""
        with self._lock:
            review = self._store.apply(changes) if changes else self._store.read()
            order = self._queue.order(review.stages, review.checked)
        # Sleep-onset REM is a clinical sign, so it is checked first, however sure the model is.
        early = np.arange(self.epochs)[sleep_onset_rem(review.stages, review.in_bed) or slice(0)][:1]
        statistics = sleep_statistics(review.stages[review.in_bed])
        labels = STATISTIC_LABELS | {f"{stage}_min": stage for stage in STAGES}
        return {
            "reviewed": [int(stage) if own else None for stage, own in zip(review.stages, review.checked, strict=True)],
            "lights_off": review.lights_off,
            "lights_on": review.lights_on,
            "queue": [*early[~review.checked[early]].tolist(), *order[:_QUEUE_LENGTH].tolist()],
            "statistics": [(label, statistic_text(name, statistics[name])) for name, label in labels.items()],
        }

    def export(self) -> list[Path]:
        with self._lock:
            review = self._store.apply([])  # so that the exports and the reviewed file agree
        lead, scoring = self._lead, self._scoring
        background = Background(
            source=Origin(Path(lead.source).name, "", review.recording_id),
            inputs=[],
            epochs=preprocess(lead, _FOR_DISPLAY).epochs,
            in_bed=review.in_bed,
            reference=None,
            start_date=lead.start_date,
            start_time=lead.start_time,
            simulated=lead.simulated,
            models=scoring.models,
            checked=review.checked,
        )
        channels = [lead.channel] if lead.channel else []
        # The model's other warnings are about its own stages, which the review may have changed.
        warnings = list(lead.warnings)
        night = StagedNight(
            stage_names(review.stages), scoring.probabilities, scoring.flags, channels, warnings, background
        )
        return export_review(night, self._store.path)


def _scoring(recording: Path, saved: Scoring | None, settings: Settings) -> Scoring:
    if saved and not settings.model:
        return saved
    new = _new_scoring(settings.model or open_model(), recording, settings.channel, settings.unit)
    return new._replace(typed=saved.typed) if saved and len(saved.stages) == len(new.stages) else new


def _first_review(scoring: Scoring, bed: slice, recording: str | None) -> Review:
    stages, checked = scoring.stages.copy(), np.zeros(len(scoring.stages), bool)
    stages[list(scoring.typed)], checked[list(scoring.typed)] = list(scoring.typed.values()), True
    review = Review(stages, checked, recording_id=recording)
    return dataclasses.replace(
        review, lights_off=bed.start or None, lights_on=bed.stop if bed.stop < len(stages) else None
    )


def _new_scoring(model: Model, recording: Path, channel: str | None, unit: str | None) -> Scoring:
    night = model.score(recording, channel=channel, unit=unit)
    facts = next(iter(night.channels), None), night.background.in_bed, tuple(night.warnings)
    return Scoring(stage_codes(night.stages), night.probabilities, night.flags, night.background.models, {}, *facts)


def _saved_scoring(out: Path, name: str, recording_id: str | None) -> Scoring | None:
    """Returns the latest stages that `score` has saved for the recording, with what was typed into any of its files."""
    folder = ResultsFolder(out)
    if tables := folder.tables_of(recording_id):
        latest, typed = current_results([path for path in tables if read_night_table(path)] or tables)
        return (scoring := _read_scoring(latest)) and scoring._replace(typed=typed | scoring.typed)
    if folder.owner(out / f"{name}.csv") or not (scoring := _read_scoring(out / f"{name}.csv")):
        return None
    doubt = f"{name}.csv does not say which recording it was scored from. If it is another's, give --model"
    return scoring._replace(warnings=(doubt, *scoring.warnings))


def _read_scoring(csv: Path) -> Scoring | None:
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
