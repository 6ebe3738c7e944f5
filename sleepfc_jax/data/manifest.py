"""Reads a manifest: a table that gives each night's files, and whose night it is."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from sleepfc_jax.data.sources import Source
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.files.tables import encoding_is_guessed, normalise, read_bytes, read_records, read_tables
from sleepfc_jax.formats.hypnograms.times import parse_number
from sleepfc_jax.formats.recordings.opening import is_recording
from sleepfc_jax.formats.stored.night_files import recording_stem

_SAVE_AS_UTF_8 = "Save the manifest as UTF-8 (in Excel, CSV UTF-8), or as .xlsx"
_FILE_COLUMNS = ("recording", "hypnogram")
_HEADINGS = {
    "subject": r"(subject|participant)( ?id)?",
    "lights_off": r"lights? ?(off|out)( s| time)?",
    "lights_on": r"lights? ?on( s| time)?",
    "hypnogram_shift": r"hypnogram ?shift",
    **{name: name for name in (*_FILE_COLUMNS, "group", "channel")},
}


@dataclass(frozen=True)
class Entry:
    """What is known about a night before its files are read. The files may not exist."""

    name: str
    subject: str = ""
    recording: Path | None = None
    hypnogram: Path | None = None
    group: str = ""
    lights_off: str | None = None
    lights_on: str | None = None
    channel: str = ""
    hypnogram_shift: float | None = None
    line: int = 0
    """Its line in a manifest, if it is from one."""


def manifest_in(folder: Path) -> Path | None:
    return next((path for path in folder.iterdir() if path.name.lower() == "manifest.csv"), None)


def is_manifest(path: Path) -> bool:
    """A hypnogram may also have a column called `recording` or `hypnogram`, but it also has stages or no file names."""
    return path.suffix.lower() in (".csv", ".tsv", ".xlsx") and path.is_file() and _file_column(path) is not None


def read_manifest(manifest: Path, hypnogram_dir: Path | None) -> tuple[list[Source], list[str]]:
    """Returns the nights of a dataset, and warnings. Each needs a recording and a subject."""
    if is_recording(manifest):
        raise InputError(manifest, "data.dir names one recording", "Name its folder, or a manifest.")
    entries, warnings = read_entries(manifest, hypnogram_dir, required=("recording", "subject"))
    sources = []
    for entry in entries:
        recording = _existing(manifest, entry.line, entry.recording, manifest.parent)
        listed = [entry.hypnogram] if entry.hypnogram else []
        hypnograms = tuple(_existing(manifest, entry.line, path, hypnogram_dir or manifest.parent) for path in listed)
        settings = entry.channel, entry.hypnogram_shift
        sources.append(Source(entry.name, entry.subject, recording, hypnograms, *settings, is_listed=True))
    return sources, warnings


def read_entries(
    manifest: Path, hypnogram_dir: Path | None, required: Sequence[str] = ()
) -> tuple[list[Entry], list[str]]:
    """Returns the rows, and warnings."""
    remedy = "A manifest has the columns recording,hypnogram,subject."
    entries = []
    spellings: dict[tuple[str, str], str] = {}
    records = read_records(manifest, required or [_file_column(manifest) or "recording"], remedy)
    columns = _columns(records[0][1] if records else ())
    for line, cells in records:
        row = {column: cells[heading] for column, heading in columns.items()}
        names = {column: _name(manifest, line, column, row[column]) for column in ("subject", "group") if column in row}
        for column, name in names.items():
            # Names that look alike must be one person, or that person could be in both training and test.
            other = spellings.setdefault((column, name.casefold()), name)
            if other != name and (column == "subject" or not required):  # training has no use for the groups
                raise InputError(
                    manifest, f"line {line} has {name!r}, and an earlier one {other!r}", "Use one spelling."
                )
        if (shift_s := parse_number(row.get("hypnogram_shift", ""))) is None and row.get("hypnogram_shift"):
            raise InputError(manifest, f"line {line} has the shift {row['hypnogram_shift']!r}", "Give seconds.")
        recording, hypnogram = (_as_path(row.get(column, "")) for column in _FILE_COLUMNS)
        if not (file := recording or hypnogram):
            raise InputError(manifest, f"line {line} names no file", "Give its recording or its hypnogram.")
        entries.append(
            Entry(
                file.with_name(recording_stem(file)).as_posix(),
                names.get("subject", ""),
                recording and manifest.parent / recording.expanduser(),
                hypnogram and (hypnogram_dir or manifest.parent) / hypnogram.expanduser(),
                names.get("group", ""),
                None if required else _moment(manifest, line, row.get("lights_off", "")),
                None if required else _moment(manifest, line, row.get("lights_on", "")),
                row.get("channel", ""),
                shift_s,
                line,
            )
        )
    unused = [heading for heading in (records[0][1] if records else ()) if heading and heading not in columns.values()]
    note = f"{manifest.name}: the columns {listing(unused)} are not used. A manifest may have {', '.join(_HEADINGS)}"
    return entries, _encoding_warnings(manifest, entries) + ([note] if unused and not required else [])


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
    # A spreadsheet shows a time that has lost its format as a fraction of a day.
    if re.fullmatch(r"0[.,]\d*[1-9]\d*|0\d{3}", cell):
        remedy = "Give a clock time such as 06:45, or seconds from the start such as 600s."
        raise InputError(manifest, f"line {line} has the time {cell!r}, which is ambiguous", remedy)
    return None if cell.upper() in ("", "NA", "N/A") else cell


def _file_column(path: Path) -> str | None:
    try:
        rows = next(iter(read_tables(path, read_bytes(path))), [])[:10]
    except InputError:
        return None
    for at, row in enumerate(rows):
        headings = [cell.lower() for cell in row.cells]
        for column in _FILE_COLUMNS if not {"stage", "output"} & set(headings) else ():
            if column in headings and any(
                re.search(r"\.[^\W\d]\w*$", r.cell(headings.index(column))) for r in rows[at:]
            ):
                return column
    return None


def _existing(manifest: Path, line: int, path: Path | None, folder: Path) -> Path:
    if path and path.is_file():
        return path
    cell = (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix() if path else ""
    is_misread = not cell.isascii() and encoding_is_guessed(manifest.read_bytes())
    remedy = f"{_SAVE_AS_UTF_8}." if is_misread else f"Give paths from {folder}, or absolute ones."
    raise InputError(manifest, f"line {line} names {cell!r}, which is not a file", remedy)


def _encoding_warnings(manifest: Path, entries: Sequence[Entry]) -> list[str]:
    names = list(dict.fromkeys(repr(entry.subject) for entry in entries if not entry.subject.isascii()))
    if not (names and encoding_is_guessed(manifest.read_bytes())):
        return []
    cause = f"{manifest.name} is not in UTF-8, so its encoding was taken to be Windows-1252"
    return [f"{cause}, which gives the subjects {listing(names, 3)}. If those are wrong: {_SAVE_AS_UTF_8}"]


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
