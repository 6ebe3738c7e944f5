"""Hypnograms stored as tables: one label per line, CSV, BIDS events, spreadsheets, and vendors' text exports."""

import dataclasses
import datetime as dt
import difflib
from collections import Counter
from pathlib import Path

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.hypnograms.columns import Layout, find_layout
from sleepfc_jax.formats.hypnograms.entries import Entry, from_entries, from_list
from sleepfc_jax.formats.hypnograms.hypnogram import DAY_S, Hypnogram
from sleepfc_jax.formats.hypnograms.names import as_code, named_stage
from sleepfc_jax.formats.hypnograms.times import parse_clock, parse_number, unwrap_clocks
from sleepfc_jax.formats.predictions import PROBABILITY_COLUMNS
from sleepfc_jax.formats.table import Row
from sleepfc_jax.stages import EPOCH_S, UNSCORED

_NO_DATE = dt.date(1970, 1, 1)
"""MNE writes this date for onsets that have no date."""


def from_table(path: Path, rows: list[Row], codes: str | None) -> Hypnogram:
    if len(rows) == 1 and len(rows[0].cells) > 3:  # a night on one line
        rows = [Row(rows[0].line, [cell]) for cell in rows[0].cells if cell]
    if rows and rows[0].cells == ["", "0"]:  # pandas' heading for an unnamed series
        rows = rows[1:]
    if rows and rows[0].cell(0).lower().startswith("*duration"):
        raise InputError(
            path, "Visbrain's format gives end times instead of onsets", "Save it with one stage per epoch."
        )
    layout = find_layout(path, rows)
    # The probability columns show that a model wrote the table, even after a spreadsheet has saved it again.
    by_model = set(PROBABILITY_COLUMNS) <= set(layout.headings)
    return dataclasses.replace(_from_layout(path, layout, codes), by_model=by_model)


def _from_layout(path: Path, layout: Layout, codes: str | None) -> Hypnogram:
    if "start" in layout.columns:
        return _by_time(path, layout, codes)
    if "epoch" in layout.columns:
        return _by_epoch_number(path, layout, codes)
    if {"duration", "end"} & set(layout.columns):
        return _end_to_end(path, layout, codes)
    return _by_position(path, layout, codes)


def _by_position(path: Path, layout: Layout, codes: str | None) -> Hypnogram:
    column = layout.columns["stage"]
    # A mistyped first stage must not be read as a title, or every stage would move by one epoch.
    repeats = Counter(tuple(row.cells) for row in layout.skipped)
    titles = [
        row for row in layout.skipped if layout.body and repeats[tuple(row.cells)] == 1 and _is_title(row.cell(column))
    ]
    rows = [row for row in layout.skipped if row not in titles] + layout.body
    hypnogram = from_list(path, [(f"line {row.line}", row.cell(column)) for row in rows], codes)
    skipped = tuple(f"line {row.line} was skipped as a title" for row in titles)
    return dataclasses.replace(hypnogram, warnings=hypnogram.warnings + skipped)


def _is_title(text: str) -> bool:
    like_a_stage = difflib.get_close_matches(
        text.lower(), ["wake", "awake", "eveil", "stage 1", "sleep stage w"], 1, 0.8
    )
    return not text or (len(text) > 4 and not like_a_stage)


def _by_epoch_number(path: Path, layout: Layout, codes: str | None) -> Hypnogram:
    rows = _timed_rows(path, layout, "epoch")
    numbers = [round(parse_number(row.cell(layout.columns["epoch"])) or 0) for row in rows]
    first = 0 if 0 in numbers else 1
    consecutive = numbers == list(range(first, first + len(numbers)))  # then this is the same as a plain list

    def duration_s(row: Row, number: int) -> float | None:
        if consecutive:
            return EPOCH_S
        if "epoch" in layout.heading("end") and (last := parse_number(row.cell(layout.columns["end"]))) is not None:
            return (last - number + 1) * EPOCH_S
        return _seconds(layout, row, "duration")

    entries = [
        Entry(
            f"line {row.line}", row.cell(layout.columns["stage"]), (number - first) * EPOCH_S, duration_s(row, number)
        )
        for row, number in zip(rows, numbers, strict=True)
    ]
    return from_entries(path, entries, "position" if consecutive else "onset", codes)


def _end_to_end(path: Path, layout: Layout, codes: str | None) -> Hypnogram:
    entries, onset_s = [], 0.0
    for row in _timed_rows(path, layout, "duration" if "duration" in layout.columns else "end"):
        entries.append(
            Entry(f"line {row.line}", row.cell(layout.columns["stage"]), onset_s, _duration(path, layout, row, onset_s))
        )
        onset_s += entries[-1].duration_s or 0
    return from_entries(path, entries, "onset", codes)


def _by_time(path: Path, layout: Layout, codes: str | None) -> Hypnogram:
    rows = _timed_rows(path, layout, "start")
    cells = [row.cell(layout.columns["start"]) for row in rows]
    onsets = [_seconds(layout, row, "start") or 0 for row in rows]
    durations = [_duration(path, layout, row, onset) for row, onset in zip(rows, onsets, strict=True)]

    date, time, by_clock = None, None, bool(cells) and parse_clock(cells[0]) is not None
    if by_clock:
        onsets, date = unwrap_clocks(cells, onsets)
        if "elapsed" in layout.heading("start") or date == _NO_DATE:
            date, by_clock = None, False
        elif not (date or min(onsets) or "clock" in layout.heading("start")):
            time, by_clock = dt.time(), False  # probably elapsed time; `align` warns if it could be midnight
    entries = [
        Entry(f"line {row.line}", row.cell(layout.columns["stage"]), onset, duration)
        for row, onset, duration in zip(rows, onsets, durations, strict=True)
    ]
    hypnogram = from_entries(path, entries, "clock" if by_clock else "onset", codes)
    return dataclasses.replace(hypnogram, start_date=date, start_time=time)


def _timed_rows(path: Path, layout: Layout, role: str) -> list[Row]:
    """Returns the rows that have a time. Notes and totals may lack one, but a stage without a time is an error."""
    placed = []
    for row in layout.skipped + layout.body:
        label, time = row.cell(layout.columns["stage"]), row.cell(layout.columns[role])
        is_stage = named_stage(label) not in (None, UNSCORED) or as_code(label) in set("012345")
        if _seconds(layout, row, role) is not None:
            placed.append(row)
        elif is_stage and (placed or layout.headings or any(map(str.isdigit, time))):
            remedy = "Give every stage an epoch number, seconds, or hh:mm:ss."
            raise InputError(path, f"line {row.line} has the stage {label!r} at {time!r}", remedy)
    return placed


def _duration(path: Path, layout: Layout, row: Row, onset_s: float) -> float | None:
    if (duration := _seconds(layout, row, "duration")) is not None:
        if duration < 0:
            raise InputError(path, f"line {row.line} has a negative duration", "Correct it.")
        return duration
    if (end := _seconds(layout, row, "end")) is not None:
        return end - onset_s if end >= onset_s else (end - onset_s) % DAY_S
    return None


def _seconds(layout: Layout, row: Row, role: str) -> float | None:
    cell = row.cell(layout.columns.get(role))
    number = parse_number(cell)
    return parse_clock(cell) if number is None else number * layout.seconds_per_unit(role)
