"""Parses the numbers and clock times found in tables."""

import contextlib
import datetime as dt
import itertools
import math
import re
from collections.abc import Sequence

from sleepfc_jax.formats.hypnograms.hypnogram import DAY_S

_CLOCK = re.compile(
    r"(?:(?P<date>.*\d)(?:,?\s+|T))?(?P<hour>\d{1,3})(?P<mark>[:.])(?P<minute>[0-5]\d)(?P=mark)"
    r"(?P<second>[0-5]\d(?:[.,]\d+)?)\s*(?:(?P<half>[ap])\.?\s?m\.?)?\s*(?:Z|UTC|[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_DATE_FORMATS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%d %b %Y", "%d %b %y", "%b %d %Y")


def parse_number(cell: str) -> float | None:
    """Parses a number, allowing a decimal point or comma, thousands separators and a trailing `s`."""
    digits = re.sub(r"[\s'\N{RIGHT SINGLE QUOTATION MARK}]|s$", "", cell)
    if "," in digits and "." in digits:
        digits = digits.replace(min(",.", key=digits.index), "")  # the first mark separates thousands
    try:
        number = float(digits.replace(",", "."))
    except ValueError:
        return None
    return number if math.isfinite(number) and abs(number) < 1e12 else None


def parse_clock(cell: str) -> float | None:
    """Returns a clock time as seconds since midnight, or None. A date before the time is ignored."""
    if len(cell) > 60 or not (match := _CLOCK.fullmatch(cell)):
        return None
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    return hour * 3600 + int(match["minute"]) * 60 + float(match["second"].replace(",", "."))


def unwrap_clocks(cells: Sequence[str], seconds: Sequence[float]) -> tuple[list[float], dt.date | None]:
    """Converts clock times that may cross midnight to seconds since the start of the first day.

    Also returns the date of that day, if the cells include dates.
    """
    written = [match["date"] if (match := _CLOCK.fullmatch(cell)) else None for cell in cells]
    if dates := _parse_dates(set(written)):
        first = min(dates.values())
        return [time + (dates[day] - first).days * DAY_S for day, time in zip(written, seconds, strict=True)], first
    steps = ((after - before + DAY_S / 4) % DAY_S - DAY_S / 4 for before, after in itertools.pairwise(seconds))
    if sum(after < before for before, after in itertools.pairwise(seconds)) > len(seconds) / 2:  # newest first
        return unwrap_clocks(cells[::-1], seconds[::-1])[0][::-1], None
    return list(itertools.accumulate(steps, initial=seconds[0])), None


def _parse_dates(written: set[str | None]) -> dict[str | None, dt.date]:
    """Parses dates that may have the day or the month first.

    A recording's dates are consecutive, so the format that gives the shortest span is chosen.
    """
    candidates = []
    for layout in _DATE_FORMATS:
        with contextlib.suppress(ValueError):
            candidates.append({d: dt.datetime.strptime(re.sub(r"\W+", " ", d or ""), layout).date() for d in written})
    return min(candidates, key=lambda dates: max(dates.values()) - min(dates.values()), default={})
