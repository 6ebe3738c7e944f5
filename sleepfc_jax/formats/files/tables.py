"""Reads rows of cells from a spreadsheet or from text in any common form, and reads and writes our own CSV files."""

import codecs
import csv
import datetime as dt
import functools
import io
import itertools
import math
import re
import types
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sleepfc_jax.errors import InputError, require_file
from sleepfc_jax.formats.files.atomic import write_text

MAX_BYTES = 50_000_000
MAX_ROWS = 250_000
"""Enough for 14 days of 5 s epochs."""
_MAX_CELLS = 4_000_000
_MAX_COLUMNS = 64
_MOST_EMPTY_ROWS = 50_000
_SEPARATORS = "\t;,|"
"""In order of preference. A comma may also be a decimal mark, and `|` may be part of a stage's name."""
_SAVE_AS = "Save it as CSV or .xlsx."
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet may run text that starts with one of these as a formula. A leading apostrophe prevents that.
_RISKY_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


def read_bytes(path: Path) -> bytes:
    require_file(path)
    if path.stat().st_size > MAX_BYTES:
        raise InputError(path, f"it is over the limit of {MAX_BYTES // 10**6} MB", "Export the sleep stages alone.")
    return path.read_bytes()


def check_count(path: Path, count: int, what: str, most: int = MAX_ROWS) -> None:
    """Parsing takes many times a file's size in memory, so its parts are counted first."""
    if count > most:
        raise InputError(path, f"it has over {most:,} {what}", "Export the sleep stages alone, with one row per epoch.")


def read_tables(path: Path, content: bytes) -> list[list[Row]]:
    """Returns one table for a text file, or one per sheet for a workbook. Blank rows are left out."""
    tables = _sheets(path, content) if content.startswith(b"PK\x03\x04") else [_text_rows(path, content)]
    return [[row for row in rows if any(row.cells)] for rows in tables]


def read_records(
    path: Path, required: Sequence[str], remedy: str, unique: Sequence[str] = ()
) -> list[tuple[int, dict[str, str]]]:
    """Returns the line number and the cells of each row below the headings. Cells are keyed by lower-case heading.

    The headings are the first row that contains all the `required` names. Those in `unique` may not be repeated.
    """
    rows = next(iter(read_tables(path, read_bytes(path))), [])
    for at, headings in enumerate(rows):
        if set(required) <= set(names := [heading.lower() for heading in headings.cells]):
            check_unique(path, names, unique)
            below = (row for row in rows[at + 1 :] if row.cells != headings.cells)
            return [(row.line, {name: row.cell(i) for i, name in enumerate(names)}) for row in below]
    raise InputError(path, f"it lacks one of the columns {', '.join(required)}", remedy)


def check_unique(path: Path, headings: Sequence[str], unique: Sequence[str]) -> None:
    for name in unique:
        if sum(heading.lower() == name.lower() for heading in headings) > 1:
            raise InputError(path, f"it has several columns named {name!r}", "Rename or remove all but one of them.")


@functools.lru_cache(4096)  # a hypnogram repeats a few labels thousands of times
def normalise(text: str) -> str:
    """Normalises text for look-up: returns its words in lower case, without accents or punctuation."""
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", text.casefold()) if unicodedata.category(c)[0] not in "MC"
    )
    return " ".join(re.findall(r"[^\W_]+|[?\ufffd]", letters))


def _text_rows(path: Path, content: bytes) -> list[Row]:
    text = decode_text(content)
    if "\0" in text:
        raise InputError(path, "this is neither text nor an .xlsx workbook", _SAVE_AS)
    check_count(path, text.count("\n"), "lines")
    check_count(path, max(map(text.count, f"{_SEPARATORS} ")), "cells", _MAX_CELLS)
    lines = text.split("\n")
    if re.fullmatch(r'"?sep=.?"?\W*', lines[0], re.IGNORECASE):
        lines[0] = ""  # a hint for Excel
    # In a single column, pandas writes a missing value as "". That row must not be dropped as blank.
    lines = ["" if line.lstrip().startswith("# ") else "-" if line == '""' else line for line in lines]

    # Guess the separator from the end of the file, because a preamble may have a different layout.
    sample = [line for line in lines if line.strip()][-200:]
    separator = next((s for s in _SEPARATORS if sum(s in line for line in sample) > len(sample) / 2), None)
    if separator is None and sum(bool(re.match(r'\s*"?-?\d\S*\s+\S', line)) for line in sample) > len(sample) / 2:
        return [Row(i, _split_on_spaces(line)) for i, line in enumerate(lines, 1)]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator or "\t", skipinitialspace=True)
    try:
        return [Row(reader.line_num, [_trim(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(path, f"line {reader.line_num} is not a row of a table ({error})", _SAVE_AS) from error


def _split_on_spaces(line: str) -> list[str]:
    # Some spaces belong inside a cell, as in `Sleep stage 2` and `10:30:00 PM`.
    cell = r'"[^"]*"|(?:(?:sleep )?stage \S+|movement time|\S+ [AP]M\b)|\S+'
    return [_trim(found) for found in re.findall(cell, line, re.IGNORECASE)]


def _trim(cell: str) -> str:
    """An apostrophe goes if it is one of two quotes, or if a spreadsheet put it before a number or a formula."""
    text = cell.strip().strip('"\u200b').strip()
    if text.startswith("'") and (text.endswith("'") or text[1:2].isdigit() or text[1:].startswith(_RISKY_STARTS)):
        return text[1:].removesuffix("'").strip()
    return text


def _sheets(path: Path, content: bytes) -> list[list[Row]]:
    import openpyxl  # slow to import, and seldom needed

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_BYTES:
            raise ValueError(f"it unpacks to over {MAX_BYTES // 10**6} MB")
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns about styles, which don't matter here
            sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
            tables = []
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs record them wrongly
                rows = itertools.islice(_filled(sheet.iter_rows(values_only=True)), MAX_ROWS + 1)
                tables.append([Row(i, [_cell(v) for v in row[:_MAX_COLUMNS]]) for i, row in rows])
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(path, f"this is not a readable .xlsx workbook ({error})", _SAVE_AS) from error
    check_count(path, sum(map(len, tables)), "rows")
    return tables


def _filled(rows: Iterable[Sequence[object]]) -> Iterator[tuple[int, Sequence[object]]]:
    """Numbers the rows that have cells. One formatted cell in a sheet's last row makes a million that have none."""
    last = 0
    for number, row in enumerate(rows, 1):
        if row:
            yield (last := number), row
        elif number > last + _MOST_EMPTY_ROWS:
            return


def _cell(value: object) -> str:
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else _trim(str(value))


def decode_text(content: bytes) -> str:
    """Returns the text with `\\n` line endings.

    Bytes that can't be decoded become U+FFFD, so a damaged word is never mistaken for a known one.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    start = content[:4096]
    if encoding is None and start.count(0) > len(start) / 3:
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = content.decode(encoding or "cp1252", errors="replace")
    lines = text.replace("\ufeff", "").rstrip("\0\x1a").replace("\r\r\n", "\n")
    return lines.replace("\r\n", "\n").replace("\r", "\n")


def encoding_is_guessed(content: bytes) -> bool:
    """Whether `decode_text` has to fall back on Windows-1252, which misreads text in any other legacy encoding."""
    if content.startswith((b"PK\x03\x04", *(mark for mark, _ in _BYTE_ORDER_MARKS))) or b"\0" in content[:4096]:
        return False
    return content.decode(errors="ignore").encode() != content


def parse_number(cell: str) -> float | None:
    """Accepts a decimal point or comma, spaces between thousands, and a trailing `s`."""
    number = any_number(cell)
    return number if number is not None and abs(number) < 1e12 else None


@functools.lru_cache(4096)  # each cell is tried as several things, and most repeat
def any_number(cell: str) -> float | None:
    digits = re.sub(r"[\s'\N{RIGHT SINGLE QUOTATION MARK}]|s$", "", cell)
    digits = re.sub(r"^[\N{MINUS SIGN}\N{EN DASH}]", "-", digits)
    if "," in digits and "." in digits:
        digits = digits.replace(min(",.", key=digits.index), "")  # the earlier mark separates thousands
    try:
        number = float(digits.replace(",", "."))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines: list[str] = []
    # The writer quotes a cell with a carriage return only if that is part of its own line ending.
    writer = csv.writer(types.SimpleNamespace(write=lambda line: lines.append(f"{line[:-2]}\n")))
    writer.writerow(columns)
    writer.writerows([_escape_formula(value) for value in row] for row in rows)
    write_text(path, "".join(lines))


def write_rows(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    write_csv(path, columns, ([row.get(name) for name in columns] for row in rows))


def read_csv(path: Path, **dialect: Any) -> Iterator[dict[str, str]]:
    """Reads what `write_csv` wrote."""
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        for row in csv.DictReader(file, restval="", **dialect):
            yield {column: cell.removeprefix("'") for column, cell in row.items() if column is not None}


def _escape_formula(value: object) -> object:
    if isinstance(value, float):
        return round(value, 6)
    if isinstance(value, str) and value.startswith(_RISKY_STARTS):
        return f"'{value}"
    return value
