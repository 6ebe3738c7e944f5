"""`NAME.reviewed.csv`: a night's stages, each marked as the model's or a reviewer's."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.files.tables import Row, read_bytes, read_tables, write_csv
from sleepfc_jax.formats.stored.versions import check_version
from sleepfc_jax.stages import EPOCH_S, STAGES, Stages, stage_codes, stage_names

VERSION = 1
ENDING = ".reviewed.csv"
COLUMNS = ("epoch", "onset_s", "stage", "source", "lights", "recording_id", "version")
_REQUIRED = COLUMNS[:4]
_REMEDY = "Mend that line, or restore the file from a copy. It has not been changed."


@dataclass(frozen=True, eq=False)
class Review:
    stages: Stages
    checked: NDArray[np.bool_]
    """The epochs whose stage a reviewer has set or accepted."""
    lights_off: int | None = None
    lights_on: int | None = None
    """This field and `lights_off` are the epochs at whose start it happened."""
    recording_id: str = ""

    @property
    def in_bed(self) -> slice:
        return slice(self.lights_off or 0, self.lights_on or len(self.stages))


def write_review(path: Path, review: Review) -> None:
    lights = {review.lights_off: "off", review.lights_on: "on"}
    rows = (
        (i, i * EPOCH_S, stage, "reviewer" if checked else "model", lights.get(i, ""), review.recording_id, VERSION)
        for i, (stage, checked) in enumerate(zip(stage_names(review.stages), review.checked, strict=True))
    )
    write_csv(path, COLUMNS, rows)


def is_review(rows: Sequence[Row]) -> bool:
    """Other programs may use the same headings, but not the same sources."""
    has_headings = bool(rows) and tuple(cell.lower() for cell in rows[0].cells[: len(_REQUIRED)]) == _REQUIRED
    return has_headings and any(row.cell(3).lower() in ("model", "reviewer") for row in rows)


def read_review(path: Path) -> Review:
    rows = next(iter(read_tables(path, read_bytes(path))), [])
    if not is_review(rows):
        cause = f"it does not have the columns {','.join(_REQUIRED)} of a review"
        raise InputError(path, cause, "Restore it from a copy, or rename it to start a new review.")
    return review_from_rows(path, rows)


def review_from_rows(path: Path, rows: Sequence[Row]) -> Review:
    """A spreadsheet may have sorted the rows, changed the separator or left out the optional columns."""
    headings = [cell.lower() for cell in rows[0].cells]
    body = [row for row in rows[1:] if row.cells != rows[0].cells]

    def cell(row: Row, name: str) -> str:
        return row.cell(headings.index(name) if name in headings else None)

    if version := cell(body[0], "version"):
        check_version(path, _whole_number(version), VERSION)
    by_epoch: dict[int, Row] = {}
    for row in body:
        epoch = _whole_number(row.cell(0))
        if epoch is None or epoch >= len(body) or by_epoch.setdefault(epoch, row) is not row:
            raise InputError(path, f"its epochs do not count from 0 without gaps or repeats (line {row.line})", _REMEDY)
        for name, known in (
            ("stage", (*STAGES, "?")),
            ("source", ("MODEL", "REVIEWER")),
            ("lights", ("", "OFF", "ON")),
        ):
            if cell(row, name).upper() not in known:
                raise InputError(path, f"line {row.line} has the {name} {cell(row, name)!r}", _REMEDY)
    ordered = [by_epoch[epoch] for epoch in range(len(body))]
    lights = {cell(row, "lights").lower(): epoch for epoch, row in enumerate(ordered)}
    if lights.get("off", 0) >= lights.get("on", len(body)):
        raise InputError(path, f"line {ordered[lights['on']].line} has lights-on before any time in bed", _REMEDY)
    return Review(
        stage_codes(cell(row, "stage").upper() for row in ordered),
        np.array([cell(row, "source").lower() == "reviewer" for row in ordered]),
        lights.get("off"),
        lights.get("on"),
        cell(body[0], "recording_id"),
    )


def reviews_among(files: Sequence[Path]) -> dict[Path, Review]:
    """Returns the reviews that can be read. A damaged one is reported when its own night is opened."""
    found = {}
    for path in files:
        if path.name.endswith(ENDING):
            with suppress(InputError):
                found[path] = read_review(path)
    return found


def _whole_number(text: str) -> int | None:
    digits = text.removesuffix(".0")
    return int(digits) if digits.isdecimal() and len(digits) < 10 else None
