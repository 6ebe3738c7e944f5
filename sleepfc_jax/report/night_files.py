"""Writes the files of a scored or reviewed night."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from sleepfc_jax.analysis.staged_night import StagedNight
from sleepfc_jax.formats.files.atomic import write_json, write_text
from sleepfc_jax.formats.files.tables import write_csv
from sleepfc_jax.formats.recordings.edf import Annotation
from sleepfc_jax.formats.stored.night_files import NIGHT_COLUMNS, NIGHT_FORMAT, SCORER
from sleepfc_jax.stages import EPOCH_S, STAGES, runs, stage_codes
from sleepfc_jax.version import __version__

_UNKNOWN_DATE = dt.date(1985, 1, 1)
"""The date that EDF+ uses when the real date is unknown."""


def epoch_rows(night: StagedNight) -> list[list[object]]:
    """Returns a row of `NIGHT_COLUMNS` for each epoch. The probabilities are None if the epoch has no stage."""

    def numbers(stage: str, *values: float) -> Sequence[float | None]:
        return [None] * len(values) if stage == "?" else values

    rows = zip(night.stages, night.confidence.tolist(), night.probabilities.tolist(), night.flags, strict=True)
    return [
        [i, i * EPOCH_S, stage, *numbers(stage, confidence, *probabilities), flag]
        for i, (stage, confidence, probabilities, flag) in enumerate(rows)
    ]


def bouts(night: StagedNight) -> list[Annotation]:
    """Returns an annotation for each run of equal stages, with the standard EDF+ labels."""
    names = dict(zip((*STAGES, "?"), ("W", "N1", "N2", "N3", "R", "?"), strict=True))
    return [
        Annotation(start * EPOCH_S, (stop - start) * EPOCH_S, f"Sleep stage {names[night.stages[start]]}")
        for start, stop in runs(stage_codes(night.stages))
    ]


def _write_csv(path: Path, night: StagedNight) -> None:
    write_csv(path, NIGHT_COLUMNS, epoch_rows(night))


def _write_json(path: Path, night: StagedNight) -> None:
    background = night.background
    content = {
        "format": NIGHT_FORMAT,
        "version": 1,
        "source_id": background.source.id,
        "recording": background.source.name,
        "recording_id": background.source.content_id,
        "package_version": __version__,
        "labelled_by": "model",
        "simulated": background.simulated,
        "start_time": background.start_time and background.start_time.isoformat(),
        "epochs": len(night.stages),
        "channel": ", ".join(night.channels),
        "model": ", ".join(model["file"] for model in background.models),
        "models": background.models,
        "warnings": night.warnings,
        "lights_off_s": background.in_bed.start * EPOCH_S,
        "lights_on_s": background.in_bed.stop * EPOCH_S,
        "statistics": night.statistics,
    }
    write_json(path, content | ({"agreement": agreement} if (agreement := night.agreement) else {}))


def _write_edf(path: Path, night: StagedNight) -> None:
    from sleepfc_jax.formats.recordings.edf_writer import write_annotations

    date, time = night.background.start_date, night.background.start_time
    start = dt.datetime.combine(date if date and 1985 <= date.year <= 2084 else _UNKNOWN_DATE, time or dt.time())
    checked = night.background.checked
    # The usual name marks the file as a model's, which it is until a reviewer has checked every epoch.
    equipment = "sleepfc-review" if checked is not None and checked.all() else SCORER
    write_annotations(path, bouts(night), start=start, equipment=equipment)


def _write_html(path: Path, night: StagedNight) -> None:
    # Matplotlib takes longer to import than a night takes to score.
    from sleepfc_jax.report.night_report import write_night_report

    write_night_report(path, night)


_WRITERS: dict[str, Callable[[Path, StagedNight], None]] = {
    "csv": _write_csv,
    "json": _write_json,
    "edf": _write_edf,
    "html": _write_html,
}


def write_night(night: StagedNight, files: Mapping[str, Path]) -> None:
    """Writes the night's files. `files` maps each format to its path."""
    for kind, path in files.items():
        _WRITERS[kind](path, night)


def export_review(night: StagedNight, reviewed_file: Path) -> list[Path]:
    """Writes EDF+ annotations, a plain list and the report beside the reviewed file, and returns their paths."""
    files = {kind: reviewed_file.with_suffix(f".{kind}") for kind in ("edf", "html")}
    write_night(night, files)
    write_text(plain := reviewed_file.with_suffix(".txt"), "".join(f"{stage}\n" for stage in night.stages))
    return [files["edf"], plain, files["html"]]
