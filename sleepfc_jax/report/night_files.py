"""A scored night's files, and the summary of a batch."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from sleepfc_jax.analysis.staged_night import StagedNight
from sleepfc_jax.formats.atomic import write_json
from sleepfc_jax.formats.csv_file import write_csv
from sleepfc_jax.formats.edf import Annotation
from sleepfc_jax.formats.night_outputs import NIGHT_COLUMNS, NIGHT_FORMAT, SCORER, SUMMARY_COLUMNS, source_id
from sleepfc_jax.stages import EPOCH_S, STAGES, runs, stage_codes
from sleepfc_jax.version import __version__

_UNKNOWN_DATE = dt.date(1985, 1, 1)
"""What EDF+ has for one."""


def _write_csv(path: Path, night: StagedNight, _: Path) -> None:
    def numbers(stage: str, *values: float) -> Sequence[float | None]:
        return [None] * len(values) if stage == "?" else values

    rows = zip(night.stages, night.confidence.tolist(), night.probabilities.tolist(), night.flags, strict=True)
    write_csv(
        path,
        NIGHT_COLUMNS,
        (
            [i, i * EPOCH_S, stage, *numbers(stage, sure, *shares), flag]
            for i, (stage, sure, shares, flag) in enumerate(rows)
        ),
    )


def _write_json(path: Path, night: StagedNight, source: Path) -> None:
    background = night.background
    content = {
        "format": NIGHT_FORMAT,
        "version": 1,
        "source_id": source_id(source),
        "recording": source.name,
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


def _write_edf(path: Path, night: StagedNight, _: Path) -> None:
    from sleepfc_jax.formats.edf_writer import write_annotations

    names = dict(zip((*STAGES, "?"), ("W", "N1", "N2", "N3", "R", "?"), strict=True))  # EDF+'s standard texts
    bouts = [
        Annotation(start * EPOCH_S, (stop - start) * EPOCH_S, f"Sleep stage {names[night.stages[start]]}")
        for start, stop in runs(stage_codes(night.stages))
    ]
    date, time = night.background.start_date, night.background.start_time
    start = dt.datetime.combine(date if date and 1985 <= date.year <= 2084 else _UNKNOWN_DATE, time or dt.time())
    write_annotations(path, bouts, start=start, equipment=SCORER)


def _write_html(path: Path, night: StagedNight, source: Path) -> None:
    from sleepfc_jax.report.night_report import (
        write_night_report,
    )  # matplotlib takes longer to load than a night to score

    write_night_report(path, night, source.name)


WRITERS: dict[str, Callable[[Path, StagedNight, Path], None]] = {
    "csv": _write_csv,
    "json": _write_json,
    "edf": _write_edf,
    "html": _write_html,
}


def summary_row(night: StagedNight) -> dict[str, Any]:
    agreement = night.agreement or {}
    compared = {name: agreement[name] for name in ("accuracy", "kappa") if agreement}
    facts = {"channel": ", ".join(night.channels), "epochs": len(night.stages), "simulated": night.background.simulated}
    return facts | night.statistics | compared | {"warnings": "; ".join(night.warnings)}


def write_summary(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """A night that failed has only its `recording` and `error`."""
    columns = list(
        dict.fromkeys([*SUMMARY_COLUMNS, *(name for row in rows for name in row if name != "error"), "error"])
    )
    cells = (
        [("not available" if row.get(name, "") is None else row.get(name, "")) for name in columns] for row in rows
    )
    write_csv(path, columns, cells)
