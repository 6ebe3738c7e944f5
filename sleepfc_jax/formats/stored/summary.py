"""`summary.csv`: a row for each night that has been scored into a folder."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from sleepfc_jax.formats.files.tables import read_csv, write_csv
from sleepfc_jax.formats.stored.night_files import SUMMARY_COLUMNS, start_of

_LAST_COLUMNS = ("recording_id", "earlier_outputs", "copy_of", "warnings", "error")
_TEXT_COLUMNS = (*SUMMARY_COLUMNS, "channel", *_LAST_COLUMNS)


def summary_in(folder: Path) -> Path:
    """It is `summary.csv`, unless another kind of file has that name."""
    paths = (folder / f"{name}.csv" for name in numbered("summary"))
    return next(path for path in paths if not path.exists() or start_of(path).startswith(",".join(SUMMARY_COLUMNS)))


def read_summary(path: Path) -> list[dict[str, Any]]:
    """Every row has all the columns of text, although earlier releases wrote fewer."""
    return [dict.fromkeys(_TEXT_COLUMNS, "") | _with_numbers(row) for row in read_csv(path)] if path.exists() else []


def write_summary(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    names = dict.fromkeys([*SUMMARY_COLUMNS, *(name for row in reversed(rows) for name in row)])
    columns = [*(name for name in names if name not in _LAST_COLUMNS), *_LAST_COLUMNS]
    write_csv(path, columns, ([row.get(name) for name in columns] for row in rows))


def numbered(name: str) -> Iterator[str]:
    return itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))


def _with_numbers(row: Mapping[str, str]) -> dict[str, Any]:
    """A negative number that stayed text would be quoted. Earlier releases wrote words for a missing value."""
    cells: dict[str, Any] = {name: "" if cell == "not available" else cell for name, cell in row.items()}
    for name in cells.keys() - _TEXT_COLUMNS:
        if cells[name].startswith("-"):
            with suppress(ValueError):
                cells[name] = float(cells[name])
    return cells
