"""Turns a column of clock times into seconds on one unbroken axis."""

import contextlib
import datetime as dt
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from sleepfc_jax.formats.hypnograms.times import DAY_S, HOUR_S, Stamp

_DATE_FORMATS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%d %b %Y", "%d %b %y", "%b %d %Y")
_CHANGE_HOURS = range(5)
"""Clocks change for daylight saving on the hour, between midnight and 04:00."""


class Clock(NamedTuple):
    """What is known about the clock that a file's times were read from."""

    utc_offset_s: float | None = None
    """The offset of the first time. Later times with another offset have been converted to it."""
    period_s: float = DAY_S
    """Half a day if the times may be from a 12-hour clock, because they then repeat that often."""


def on_one_axis(stamps: Sequence[Stamp]) -> tuple[list[float], dt.date | None, Clock]:
    """Returns each time in seconds from the midnight before the first, the date of that day, and the clock."""
    offset_s = stamps[0].utc_offset_s
    clock = Clock(offset_s, DAY_S / 2 if all(stamp.may_be_12_hour for stamp in stamps) else DAY_S)
    seconds = [at_offset(stamp, offset_s) for stamp in stamps]
    if not (dates := _parse_dates({stamp.date for stamp in stamps})):
        return _unwrap(seconds, clock.period_s), None, clock
    first = min(dates.values())
    dated = [time + (dates[stamp.date] - first).days * DAY_S for stamp, time in zip(stamps, seconds, strict=True)]
    jumps = any(abs(after - before) > 10 * HOUR_S for before, after in itertools.pairwise(dated))
    return (_unwrap(dated, clock.period_s) if jumps and clock.period_s < DAY_S else dated), first, clock


def at_offset(stamp: Stamp, offset_s: float | None) -> float:
    """The stamp's seconds from midnight, on a clock with the given offset from UTC."""
    if offset_s is None or stamp.utc_offset_s is None:
        return stamp.seconds
    return stamp.seconds + offset_s - stamp.utc_offset_s


def seconds_between(start: Stamp, end: Stamp) -> float:
    """The length of a row that gives its start and its end. It may cross midnight, or a change of the clock."""
    period_s = DAY_S / 2 if start.may_be_12_hour and end.may_be_12_hour else DAY_S
    length_s = at_offset(end, start.utc_offset_s) - start.seconds
    if -HOUR_S < length_s < 0 and end.seconds // HOUR_S in _CHANGE_HOURS:
        return length_s + HOUR_S
    return length_s % period_s


def went_back(before_s: float, duration_s: float | None, after_s: float) -> bool:
    """Whether the clock went back by an hour between a row (its start and duration) and the start of the next row."""
    if after_s % DAY_S // HOUR_S not in _CHANGE_HOURS:
        return False
    if duration_s:
        return abs(before_s + duration_s - HOUR_S - after_s) <= 1
    return after_s < before_s and after_s // HOUR_S == before_s // HOUR_S


def may_have_gone_forward(before_s: float, duration_s: float, after_s: float) -> bool:
    """Whether a row is followed by a hole of exactly one hour, at a time when clocks go forward."""
    hour = (before_s + duration_s + 1) // HOUR_S
    is_hole = abs(before_s + duration_s + HOUR_S - after_s) <= 1
    return is_hole and any(each * HOUR_S > before_s and each % 24 in _CHANGE_HOURS for each in (hour - 1, hour))


def may_hide_missing_hour(onset_s: float, duration_s: float) -> bool:
    """Whether a row spans a whole hour that clocks may skip. If its length came from clock times, that is too long."""
    hours = range(int(onset_s // HOUR_S) + 1, int((onset_s + duration_s) // HOUR_S))
    return any(hour % 24 in _CHANGE_HOURS for hour in hours)


def _unwrap(seconds: Sequence[float], period_s: float) -> list[float]:
    """A large step backwards is taken for the clock starting its next round."""
    pairs = list(itertools.pairwise(seconds))
    if sum(after < before for before, after in pairs) > len(seconds) / 2:  # the newest row is first
        return _unwrap(seconds[::-1], period_s)[::-1]
    steps = ((after - before + period_s / 4) % period_s - period_s / 4 for before, after in pairs)
    return list(itertools.accumulate(steps, initial=seconds[0]))


def _parse_dates(written: set[str | None]) -> dict[str | None, dt.date]:
    """Tries day first and month first. A recording's dates are consecutive, so the shortest span is the right one."""
    readings = []
    for layout in _DATE_FORMATS:
        with contextlib.suppress(ValueError):
            readings.append({d: dt.datetime.strptime(re.sub(r"\W+", " ", d or ""), layout).date() for d in written})
    return min(readings, key=lambda dates: max(dates.values()) - min(dates.values()), default={})
