"""Parses numbers and clock times, as tables spell them."""

import datetime as dt
import math
import re
from typing import NamedTuple

DAY_S = 86_400
HOUR_S = 3600

_CLOCK = re.compile(
    r"(?:(?P<days>\d\d?) days?,? |(?P<date>.*\d)(?:,?\s+|T))?"
    r"(?P<hour>\d{1,3})(?P<mark>[:.])(?P<minute>[0-5]\d)(?P=mark)"
    r"(?P<second>[0-5]\d(?:[.,]\d+)?)\s*(?:(?P<half>[ap])\.?\s?m\.?)?"
    r"\s*(?:(?:UTC|GMT)(?=[+-]))?(?P<offset>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?|[A-Z]{2,3}T)?",
    re.IGNORECASE,
)
_UNIX_RANGE_S = (6e8, 4.2e9)
"""From 1989 to 2103. No recording is so long that an onset could be mistaken for one of these."""


class Stamp(NamedTuple):
    """A clock time, with whatever else its cell says."""

    seconds: float
    """From midnight."""
    date: str | None = None
    """As written, because the order of day and month can only be found from the whole column."""
    utc_offset_s: float | None = None
    may_be_12_hour: bool = False


def parse_number(cell: str) -> float | None:
    """Accepts a decimal point or comma, spaces between thousands, and a trailing `s`."""
    number = _any_number(cell)
    return number if number is not None and abs(number) < 1e12 else None


def parse_seconds(cell: str) -> float | None:
    """A number that is not a Unix timestamp."""
    return None if _unix_stamp(cell) else parse_number(cell)


def parse_stamp(cell: str) -> Stamp | None:
    """Accepts hh:mm:ss with an optional date, AM or PM, and zone. Also accepts a Unix timestamp."""
    if len(cell) > 60 or not (match := _CLOCK.fullmatch(cell)):
        return _unix_stamp(cell)
    hour, offset_s = int(match["hour"]), parse_utc_offset(match["offset"] or "")
    may_be_12_hour = 1 <= hour <= 12 and not (match["half"] or match["days"]) and offset_s is None
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    hour += 24 * int(match["days"] or 0)  # pandas writes an elapsed time as `0 days 00:00:30`
    seconds = hour * HOUR_S + int(match["minute"]) * 60 + float(match["second"].replace(",", "."))
    return Stamp(seconds, match["date"], offset_s, may_be_12_hour)


def parse_clock(cell: str) -> float | None:
    """Returns the seconds from midnight, and ignores any date."""
    return stamp.seconds if (stamp := parse_stamp(cell)) else None


def parse_utc_offset(text: str) -> float | None:
    if text.upper() in ("Z", "UTC", "GMT"):
        return 0.0
    if not (match := re.fullmatch(r"([+-])([01]?\d)(?::?([0-5]\d))?", text)):
        return None
    return float(f"{match[1]}1") * (int(match[2]) * HOUR_S + int(match[3] or 0) * 60)


def seconds_of_day(time: dt.time) -> float:
    return time.hour * HOUR_S + time.minute * 60 + time.second


def clock_text(seconds: float) -> str:
    minutes, second = divmod(round(seconds) % DAY_S, 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{second:02}"


def _any_number(cell: str) -> float | None:
    digits = re.sub(r"[\s'\N{RIGHT SINGLE QUOTATION MARK}]|s$", "", cell)
    if "," in digits and "." in digits:
        digits = digits.replace(min(",.", key=digits.index), "")  # the earlier mark separates thousands
    try:
        number = float(digits.replace(",", "."))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _unix_stamp(cell: str) -> Stamp | None:
    """The number may count seconds, or milli-, micro- or nanoseconds."""
    if len(cell) < 9 or (number := _any_number(cell)) is None:
        return None
    for per_second in (1, 1e3, 1e6, 1e9):
        if _UNIX_RANGE_S[0] <= number / per_second <= _UNIX_RANGE_S[1]:
            days, seconds = divmod(number / per_second, DAY_S)
            return Stamp(round(seconds, 3), f"{dt.date(1970, 1, 1) + dt.timedelta(days)}", 0.0)
    return None
