"""`summary.csv`: a row for each night that has been scored into a folder."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from sleepfc_jax.analysis.sleep_statistics import main_statistics
from sleepfc_jax.analysis.staged_night import StagedNight
from sleepfc_jax.formats.files.tables import read_csv, write_csv
from sleepfc_jax.formats.stored.night_files import SUMMARY_COLUMNS
from sleepfc_jax.stages import stage_codes

_TEXT_COLUMNS = (*SUMMARY_COLUMNS, "channel", "warnings", "error")


def summary_row(night: StagedNight) -> dict[str, Any]:
    agreement = night.agreement or {}
    compared = {name: agreement[name] for name in ("accuracy", "kappa") if agreement}
    facts = {"channel": ", ".join(night.channels), "epochs": len(night.stages), "simulated": night.background.simulated}
    statistics = main_statistics(stage_codes(night.stages)[night.background.in_bed])
    return facts | statistics | compared | {"warnings": "; ".join(night.warnings)}


def update_summary(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Adds the rows, in place of any for the same nights. A night that failed has only `recording` and `error`."""
    with _taking_turns(path):
        earlier = [_with_numbers(row) for row in read_csv(path)] if path.exists() else []
        outputs = {row["output"] for row in rows if "output" in row}
        recordings, failed = {row["recording"] for row in rows}, {row["recording"] for row in rows if "error" in row}
        merged = [
            *(
                row
                for row in earlier
                if row["output"] not in outputs and row["recording"] not in (failed if row["output"] else recordings)
            ),
            *rows,
        ]
        names = dict.fromkeys([*SUMMARY_COLUMNS, *(name for row in (*rows, *earlier) for name in row)])
        columns = [*(name for name in names if name not in ("warnings", "error")), "warnings", "error"]
        write_csv(path, columns, ([row.get(name) for name in columns] for row in merged))


def _with_numbers(row: Mapping[str, str]) -> dict[str, Any]:
    """A negative number that stayed text would be quoted. Earlier releases wrote words for a missing value."""
    cells: dict[str, Any] = {name: "" if cell == "not available" else cell for name, cell in row.items()}
    for name in cells.keys() - _TEXT_COLUMNS:
        if cells[name].startswith("-"):
            with suppress(ValueError):
                cells[name] = float(cells[name])
    return cells


@contextmanager
def _taking_turns(path: Path) -> Iterator[None]:
    """Several jobs may score into one folder. A lock that a killed job has left behind only delays the others."""
    lock = filelock.SoftFileLock(path.with_name(f".{path.name}.lock"), timeout=10)
    with suppress(filelock.Timeout):
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
