"""Finds where a hypnogram's time 0 lies in a recording."""

import datetime as dt

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.hypnograms.fit import Fit
from sleepfc_jax.formats.hypnograms.hypnogram import Hypnogram
from sleepfc_jax.formats.hypnograms.options import flag
from sleepfc_jax.formats.hypnograms.times import DAY_S, HOUR_S, clock_text, seconds_of_day
from sleepfc_jax.formats.recording import Recording
from sleepfc_jax.stages import EPOCH_S

_ZONES_S = [half_hours * HOUR_S / 2 for half_hours in sorted(range(-22, 26), key=abs)]
_MIDNIGHT = dt.time()
"""Anonymisers write this for an unknown time, and elapsed time starts at it."""


def find_origin(hypnogram: Hypnogram, recording: Recording) -> tuple[float, list[str]]:
    """Returns the seconds to add to each onset to count it from the recording's start, and warnings."""
    fit, start = Fit(hypnogram, recording), recording.start_time
    if hypnogram.timing != "clock":
        return _of_onsets(hypnogram, recording, fit)
    if start is None:
        cause = f"it has only clock times, and {recording.source} has no start time"
        raise InputError(hypnogram.path, cause, "Export the stages with onsets in seconds.")
    offset_s, options = hypnogram.clock.utc_offset_s, hypnogram.options
    if offset_s is not None and options.zone:
        return _in_known_zone(hypnogram, recording, fit, start, offset_s), []
    if offset_s == 0 and options.hypnogram_shift is None:
        return _in_unknown_zone(hypnogram, fit, start)
    return fit.by_clock(0, start), []


def _in_known_zone(hypnogram: Hypnogram, recording: Recording, fit: Fit, start: dt.time, offset_s: float) -> float:
    day = hypnogram.start_date or recording.start_date or dt.date(2000, 1, 1)
    zero = dt.datetime.combine(day, _MIDNIGHT, dt.timezone(dt.timedelta(seconds=offset_s)))
    days = [day + dt.timedelta(days) for days in (0, -1, 1)]
    shifts = [
        (zero - dt.datetime.combine(each, start, hypnogram.options.zone)).total_seconds()
        for each in filter(None, [recording.start_date, *days])
    ]
    return max(shifts, key=lambda shift: round(fit.inside_s(shift)))


def _in_unknown_zone(hypnogram: Hypnogram, fit: Fit, start: dt.time) -> tuple[float, list[str]]:
    """A recording states its local time but not its zone. The zone is settled if only one makes the stages fit."""
    shifts = {zone_s: fit.by_clock(zone_s, start) for zone_s in _ZONES_S}
    fitting = [zone_s for zone_s, shift_s in shifts.items() if fit.fits(shift_s)]
    settled = [zone_s for zone_s in fitting or shifts if fit.starts_together(shifts[zone_s])] or fitting
    cause = "its times are in UTC, and the recording's time zone is unknown"
    remedy = f"Give the zone with {flag('time_zone')}, as in Europe/Berlin or +01:00"
    if settled == [0]:
        return shifts[0], []
    if len(settled) == 1:
        zone = f"{'+' if settled[0] > 0 else '-'}{clock_text(abs(settled[0]))[:5]}"
        return shifts[settled[0]], [f"{cause}. It was taken to be UTC{zone}, where the stages fit best. {remedy}"]
    if fitting and 0 not in fitting:
        raise InputError(hypnogram.path, cause, f"{remedy}.")
    return shifts[0], [f"{cause}. It was taken to be UTC, but the stages may be whole hours out of place. {remedy}"]


def _of_onsets(hypnogram: Hypnogram, recording: Recording, fit: Fit) -> tuple[float, list[str]]:
    own, start = hypnogram.start_time, recording.start_time
    if start is None or start == _MIDNIGHT:
        return 0.0, []
    if own is None:
        return 0.0, _unused_clock_warnings(hypnogram, start)
    if own == _MIDNIGHT:
        to_midnight_s = DAY_S - seconds_of_day(start)
        if to_midnight_s >= recording.epochs * EPOCH_S:
            return 0.0, []
        if hypnogram.start_date and recording.start_date and (hypnogram.start_date - recording.start_date).days == 1:
            return to_midnight_s, []
        return 0.0, ["its 00:00:00 was taken for the recording's start; if it is midnight, add dates to its times"]
    if own == start:
        return 0.0, []
    shift_s = fit.by_clock(seconds_of_day(own), start)
    if fit.inside_s(shift_s):
        return shift_s, [f"it starts at {own} and the recording at {start}; it was aligned by the clock"]
    return 0.0, [f"its start, {own}, is outside the recording; onsets were counted from the recording's start"]


def _unused_clock_warnings(hypnogram: Hypnogram, start: dt.time) -> list[str]:
    if hypnogram.unused_start_s is None or hypnogram.options.hypnogram_shift is not None:
        return []
    period_s = hypnogram.clock.period_s
    later_s = (hypnogram.unused_start_s - seconds_of_day(start) + period_s / 2) % period_s - period_s / 2
    if abs(later_s) < EPOCH_S / 2 or abs((hypnogram.unused_start_s + EPOCH_S) % DAY_S - EPOCH_S) <= EPOCH_S:
        return []  # they agree, or the times are elapsed ones
    return [
        f"its clock times say that it starts at {clock_text(hypnogram.unused_start_s)}, but the recording starts at "
        f"{start}. The clock times were not used; if they are right, give {flag('hypnogram_shift', round(later_s))}"
    ]
