"""Finds the columns of a table that hold the stages and their times, by heading or else by content."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.hypnograms.names import as_code, named_stage
from sleepfc_jax.formats.hypnograms.times import parse_clock, parse_number
from sleepfc_jax.formats.table import Row, fold
from sleepfc_jax.stages import EPOCH_S, UNSCORED

# These patterns are matched against headings normalised by `fold`. To support a vendor, add its headings here.
_HEADINGS = {
    "stage": r"(sleep ?)?stag(es?|ing)( .*)?|(stade|fase|etapa|estadio)s?( .*)?|(schlaf)?stadi(um|en)|hypno\w*"
    r"|labels?|scor(e|ing)|state|code",
    "event": r"events?( (type|name))?|trial type|description|annotations?|value|evenements?|ereignis|eventos?",
    "epoch": r"(start |first |from )?(epochs?|epoche|epoque|epoca|page)( ?(number|no|nr|num|index|id))?",
    "duration": r"(duration|length|duree|dauer|duracion)( .*)?",
    "end": r"(end|stop|ende|endzeit|fin)( ?time)?( .*)?|(heure|hora) (de )?fin\w*",
    "start": r"(recording )?(onset|start|begin|time|clock|elapsed|sec|seconds|date ?time|timestamp|debut|heure|temps"
    r"|zeit|uhrzeit|startzeit|anfangszeit|beginn|anfang|hora|inicio|tiempo)( ?time)?( .*)?",
}
_UNITS_S = {"ms|msec|milliseconds?": 1e-3, "mins?|minutes?": 60, "h|hrs?|hours?": 3600, "epochs?": EPOCH_S}
_PREAMBLE_ROWS = 200
_ADD_HEADINGS = "Add a row of headings, such as onset,duration,stage."


@dataclass
class Layout:
    body: list[Row]
    skipped: list[Row]
    """Rows above the body that are neither the headings nor above the headings."""
    columns: dict[str, int]
    """The column index for each role: `stage`, and any of `start`, `end`, `duration` and `epoch`."""
    headings: list[str] = field(default_factory=list)

    def heading(self, role: str) -> str:
        return fold(Row(0, self.headings).cell(self.columns.get(role)))

    def seconds_per_unit(self, role: str) -> float:
        words = self.heading(role).split()
        return next((size for word in words[1:] for unit, size in _UNITS_S.items() if re.fullmatch(unit, word)), 1.0)


def heading_role(heading: str) -> str | None:
    if named_stage(heading) is not None or re.search(r"\bsamples?\b", fold(heading)):
        return None  # `Stage 2` is not a heading, and a sample count gives no time without the sampling rate
    return next((role for role, pattern in _HEADINGS.items() if re.fullmatch(pattern, fold(heading))), None)


def find_layout(path: Path, rows: list[Row]) -> Layout:
    at = _heading_row(rows)
    headings = [] if at is None else rows[at].cells
    below = rows if at is None else [row for row in rows[at + 1 :] if row.cells != headings]
    if headings and below and all(len(row.cells) == len(headings) + 1 and row.cells[-1] for row in below):
        headings = ["", *headings]  # R gives its row names no heading
    named = {role: [i for i, heading in enumerate(headings) if heading_role(heading) == role] for role in _HEADINGS}

    columns = {"stage": _stage_column(path, below, named)}
    staged = [row for row in below if _is_stage(row.cell(columns["stage"]))][-1000:]
    for role in ("start", "end", "duration", "epoch"):
        # Prefer seconds from the start to clock times, which work only if the recording's clock is right.
        for parse in (parse_number, parse_clock):
            if usable := [i for i in named[role] if _mostly(staged, i, parse)]:
                columns.setdefault(role, usable[0])
    if named["start"] and not {"start", "epoch"} & set(columns) and staged:
        cell = staged[0].cell(named["start"][0])
        raise InputError(path, f"line {staged[0].line} has the time {cell!r}", "Give seconds, or hh:mm:ss.")
    if not {"start", "epoch"} & set(columns):
        columns = _time_columns(staged, set(columns.values())) | columns

    if (
        not {"start", "epoch"} & set(columns)
        and staged
        and any(re.fullmatch(r"\d\d?:\d\d", cell) for cell in staged[0].cells)
    ):
        raise InputError(path, f"the time in line {staged[0].line} has no seconds", "Give seconds, or hh:mm:ss.")

    placed_by = columns.get("start", columns.get("epoch"))

    def is_preamble(row: Row) -> bool:
        if placed_by is not None:
            return parse_number(row.cell(placed_by)) is None and parse_clock(row.cell(placed_by)) is None
        return at is None and not _is_stage(row.cell(columns["stage"]))

    body = list(itertools.dropwhile(is_preamble, below))
    return Layout(body, below[: len(below) - len(body)], columns, headings)


def _heading_row(rows: list[Row]) -> int | None:
    """Returns the index of the row with the most known headings.

    In a tie the last row wins, because a title above the headings may also say `Hypnogram`.
    """
    top = rows[:_PREAMBLE_ROWS]
    roles = [{heading_role(cell) for cell in row.cells if len(cell) < 80} - {None} for row in top]
    first_stage = next((i for i, row in enumerate(top) if any(map(_is_stage, row.cells))), len(top))
    candidates = [
        (len(found), i)
        for i, found in enumerate(roles)
        if len(found) > 1 or (found & {"stage", "event"} and i < first_stage and not top[i].cells[0].endswith(":"))
    ]
    return max(candidates)[1] if candidates else None


def _stage_column(path: Path, rows: list[Row], named: dict[str, list[int]]) -> int:
    every = range(min(64, max((len(row.cells) for row in rows), default=0)))

    def count(column: int, test: Callable[[str], bool]) -> int:
        return sum(test(row.cell(column)) for row in rows)

    words = {column: count(column, _is_stage_word) for column in every}
    # RemLogic repeats the current stage beside every event, so prefer an event column that holds the stages.
    for column in named["event"] if named["start"] else []:
        if words.get(column, 0) > max(words.values(), default=0) / 2:
            return column
    for candidates in (
        [column for column in named["stage"] if count(column, _is_stage)],
        [column for column in every if words[column] > max(words.values()) / 2],
        [column for column in named["event"] if count(column, _is_stage)],
        [column for column in every if _mostly(rows, column, as_code) and _are_codes(rows, column)],
    ):
        candidates = [column for column in candidates if len({row.cell(column) for row in rows}) > 1] or candidates
        if len({tuple(_meaning(row.cell(column)) for row in rows[1:]) for column in candidates}) > 1:
            which = " and ".join(str(column + 1) for column in candidates)
            raise InputError(path, f"columns {which} could each hold the stages", "Name only one of them `stage`.")
        if candidates:
            return candidates[0]
    if len(every) > 1 and not named["stage"] + named["event"]:
        raise InputError(path, "none of its columns holds sleep stages", f"Give a hypnogram. {_ADD_HEADINGS}")
    return [*named["stage"], *named["event"], 0][0]


def _time_columns(rows: list[Row], taken: set[int]) -> dict[str, int]:
    """Guesses from their content which of the remaining columns hold times or epoch numbers."""
    found: dict[str, int] = {}
    starts: list[float] = []
    for column in range(min(64, max((len(row.cells) for row in rows), default=0))):
        if column in taken:
            continue
        if _mostly(rows, column, parse_clock):
            if "start" not in found:
                found["start"] = column
        elif _mostly(rows, column, parse_number) and len(rows) > 1:
            values = [parse_number(row.cell(column)) or 0 for row in rows]
            steps = sorted(after - before for before, after in itertools.pairwise(values))
            if steps[0] > 0 and steps[len(steps) // 2] == 1:
                found.setdefault("epoch", column)
            elif steps[0] >= 0 and steps[len(steps) // 2] > 0 and "start" not in found:
                found["start"], starts = column, values
            elif starts and values[:-1] == starts[1:]:
                found.setdefault("end", column)
            elif "start" in found and sum(value > 0 and value % 30 == 0 for value in values) > len(values) / 2:
                found.setdefault("duration", column)
    return found


def _mostly(rows: Sequence[Row], column: int, parse: Callable[[str], object]) -> bool:
    return sum(parse(row.cell(column)) is not None for row in rows) > len(rows) / 2


def _are_codes(rows: Sequence[Row], column: int) -> bool:
    codes = [int(code) for row in rows if (code := as_code(row.cell(column)))]
    counts_up = len(codes) > 2 and all(after == before + 1 for before, after in itertools.pairwise(codes))
    return not counts_up and sum(-2 <= code <= 9 for code in codes) > 0.9 * len(codes)


def _meaning(cell: str) -> int | str | None:
    stage = named_stage(cell)
    return as_code(cell) if stage is None else stage


def _is_stage_word(cell: str) -> bool:
    return named_stage(cell) not in (None, UNSCORED)


def _is_stage(cell: str) -> bool:
    return bool(cell) and _meaning(cell) is not None
