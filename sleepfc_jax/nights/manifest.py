"""Reads a manifest: a table that gives each night's files, and whose night it is."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path

from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.files.folders import names_in
from sleepfc_jax.formats.files.tables import (
    Row,
    encoding_is_guessed,
    normalise,
    parse_number,
    read_bytes,
    read_records,
    read_tables,
)
from sleepfc_jax.nights.files import recording_stem
from sleepfc_jax.nights.in_bed import COLUMNS
from sleepfc_jax.nights.night import Night

_SAVE_AS_UTF_8 = "Save the manifest as UTF-8 (in Excel, CSV UTF-8), or as .xlsx"
_FILE_COLUMNS = ("recording", "hypnogram")
_SUFFIXES = (".csv", ".tsv", ".xlsx")
_FILE_NAME = re.compile(r"\.[^\W\d]\w*$")
_HEADINGS = {
    "subject": r"(subject|participant)( ?id)?",
    "lights_off": r"lights? ?(off|out)( s| time)?",
    "lights_on": r"lights? ?on( s| time)?",
    "hypnogram_shift": r"hypnogram ?shift",
    **{name: name for name in (*_FILE_COLUMNS, "group", "channel")},
}


def manifest_in(folder: Path) -> Path | None:
    return next((folder / name for name in names_in(folder) if name.lower() == "manifest.csv"), None)


def is_manifest(path: Path) -> bool:
    """A hypnogram may also have a column called `recording` or `hypnogram`, but it also has stages or no file names."""
    return path.suffix.lower() in _SUFFIXES and path.is_file() and _file_column(path) is not None


def lists_recordings(manifest: Path) -> bool:
    return _file_column(manifest) == "recording"


def read_manifest(manifest: Path, hypnogram_dir: Path | None, *, for_training: bool) -> tuple[list[Night], list[str]]:
    """Returns the rows, and warnings. Training needs every recording and subject, and no groups or lights."""
    required = ("recording", "subject") if for_training else ()
    remedy = "A manifest has the columns recording,hypnogram,subject."
    nights = []
    spellings: dict[tuple[str, str], str] = {}
    records = read_records(manifest, required or [_file_column(manifest) or "recording"], remedy)
    columns = _columns(records[0][1] if records else ())
    for line, cells in records:
        row = {column: cells[heading] for column, heading in columns.items()}
        names = {column: _name(manifest, line, column, row[column]) for column in ("subject", "group") if column in row}
        for column, name in names.items():
            # Names that look alike must be one person, or that person could be in both training and test.
            other = spellings.setdefault((column, name.casefold()), name)
            if other != name and (column == "subject" or not for_training):
                raise InputError(
                    manifest, f"line {line} has {name!r}, and an earlier one {other!r}", "Use one spelling."
                )
        if (shift_s := parse_number(row.get("hypnogram_shift", ""))) is None and row.get("hypnogram_shift"):
            raise InputError(manifest, f"line {line} has the shift {row['hypnogram_shift']!r}", "Give seconds.")
        recording, hypnogram = (_as_path(row.get(column, "")) for column in _FILE_COLUMNS)
        if not (file := recording or hypnogram):
            raise InputError(manifest, f"line {line} names no file", "Give its recording or its hypnogram.")
        recording = recording and manifest.parent / recording.expanduser()
        hypnogram = hypnogram and (hypnogram_dir or manifest.parent) / hypnogram.expanduser()
        if for_training:
            _check_exists(manifest, line, recording, manifest.parent)
        if for_training and hypnogram:
            _check_exists(manifest, line, hypnogram, hypnogram_dir or manifest.parent)
        off, on = (None if for_training else _moment(manifest, line, row.get(name, "")) for name in COLUMNS)
        nights.append(
            Night(
                file.with_name(recording_stem(file)).as_posix(),
                names.get("subject", ""),
                recording,
                (hypnogram,) if hypnogram else (),
                hypnogram,
                names.get("group", ""),
                off,
                on,
                row.get("channel", ""),
                shift_s,
                line=line,
            )
        )
    named = [(night.line, night.hypnogram) for night in nights if night.hypnogram]
    if hypnogram_dir and named and not any(path.is_file() for _, path in named):
        _check_exists(manifest, *named[0], hypnogram_dir)
    unused = [heading for heading in (records[0][1] if records else ()) if heading and heading not in columns.values()]
    note = f"{manifest.name}: the columns {listing(unused)} are not used. A manifest may have {', '.join(_HEADINGS)}"
    return nights, _encoding_warnings(manifest, nights) + ([note] if unused and not for_training else [])


def _columns(headings: Collection[str]) -> dict[str, str]:
    """Returns the heading of each column that the manifest has. A column's own name comes before other spellings."""
    found = {
        column: heading
        for column, pattern in _HEADINGS.items()
        for heading in headings
        if re.fullmatch(pattern, normalise(heading))
    }
    return found | {column: column for column in _HEADINGS if column in headings}


def _moment(manifest: Path, line: int, cell: str) -> str | None:
    if cell.upper() in ("", "NA", "N/A"):
        return None
    # A spreadsheet shows a time that has lost its format as a number of days, and makes 23.1 of 23.10.
    if re.fullmatch(r"0\d{3}|0[.,]\d*[1-9]\d*|([01]?\d|2[0-3])[.,][1-5]|[34]\d{4}[.,]\d{0,2}[1-9]", cell):
        remedy = "Give a clock time such as 06:45, or seconds from the start such as 600s."
        cause = f"line {line} has the time {cell!r}, which is ambiguous, because a spreadsheet may have changed it"
        raise InputError(manifest, cause, remedy)
    return cell


def check_headings(path: Path) -> None:
    """Refuses a table that lists files under another heading, because it would otherwise be read as a hypnogram."""
    rows = _first_rows(path) if path.suffix.lower() in _SUFFIXES and path.is_file() else []
    for column, heading in enumerate(rows[0].cells if rows[1:] else ()):
        if all(_FILE_NAME.search(row.cell(column)) for row in rows[1:]) and len(
            {row.cell(column) for row in rows}
        ) == len(rows):
            cause = f"it seems to be a manifest, but its files are under the heading {heading!r}"
            raise InputError(
                path, cause, f"Head that column `recording` or `hypnogram`. A manifest may have {', '.join(_HEADINGS)}."
            )


def _first_rows(path: Path) -> list[Row]:
    try:
        return next(iter(read_tables(path, read_bytes(path))), [])[:10]
    except InputError:
        return []


def _file_column(path: Path) -> str | None:
    rows = _first_rows(path)
    for at, row in enumerate(rows):
        headings = [cell.lower() for cell in row.cells]
        for column in _FILE_COLUMNS if not {"stage", "output"} & set(headings) else ():
            if column in headings and any(_FILE_NAME.search(r.cell(headings.index(column))) for r in rows[at:]):
                return column
    return None


def _check_exists(manifest: Path, line: int, path: Path | None, folder: Path) -> None:
    if path and path.is_file():
        return
    cell = (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix() if path else ""
    is_misread = not cell.isascii() and encoding_is_guessed(manifest.read_bytes())
    remedy = f"{_SAVE_AS_UTF_8}." if is_misread else f"Give paths from {folder}, or absolute ones."
    if folder != manifest.parent:
        remedy += " To use the results of `sleepfc score` in that folder, leave out the column `hypnogram`."
    raise InputError(manifest, f"line {line} names {cell!r}, which is not a file", remedy)


def _encoding_warnings(manifest: Path, nights: Sequence[Night]) -> list[str]:
    texts = (text for night in nights for text in (night.subject, night.group, night.name))
    names = list(dict.fromkeys(repr(text) for text in texts if not text.isascii()))
    if not (names and encoding_is_guessed(manifest.read_bytes())):
        return []
    cause = f"{manifest.name} is not in UTF-8, so its encoding was taken to be Windows-1252"
    return [f"{cause}, which gives the names {listing(names, 3)}. If those are wrong: {_SAVE_AS_UTF_8}"]


def _name(manifest: Path, line: int, column: str, cell: str) -> str:
    if column == "subject" and not cell:
        raise InputError(manifest, f"line {line} has no subject", "Say whose night it is.")
    # Programs write these marks for letters that an encoding lacks, so different people may have become the same.
    if column == "subject" and ("?" in cell or "\N{REPLACEMENT CHARACTER}" in cell):
        cause = f"line {line} has the subject {cell!r}, whose letters seem to have been lost in its encoding"
        raise InputError(manifest, cause, f"{_SAVE_AS_UTF_8}, and check the names.")
    return " ".join(unicodedata.normalize("NFKC", cell).split())


def _as_path(cell: str) -> Path | None:
    path = Path(cell.replace("\\", "/"))
    return path if path.name else None
