"""Removes the hour that a hypnogram's clock skipped when daylight saving began.

When the clock goes back, the file's own order shows it, so the reader undoes that. A skipped hour looks like an
unscored hour or a long stage, and only the recording or its time zone can tell.
"""

import dataclasses
import datetime as dt

from sleepfc_jax.formats.hypnograms.clocks import may_hide_missing_hour
from sleepfc_jax.formats.hypnograms.fit import Fit
from sleepfc_jax.formats.hypnograms.hypnogram import Hypnogram
from sleepfc_jax.formats.hypnograms.times import DAY_S, HOUR_S, clock_text
from sleepfc_jax.formats.recording import Recording


def with_daylight_saving(hypnogram: Hypnogram, recording: Recording, shift_s: float) -> Hypnogram:
    """`shift_s` counts the hypnogram's onsets from the recording's start."""
    if hypnogram.timing != "clock" or hypnogram.clock.utc_offset_s is not None:
        return hypnogram
    fits = Fit(hypnogram, recording).fits(shift_s)
    if (after_s := hypnogram.after_missing_hour_s) is None:
        return hypnogram if fits else _with_long_stage_shortened(hypnogram, recording, shift_s)

    closed = hypnogram.shifted(-HOUR_S, after_s)
    changed = _zone_changes(hypnogram, recording, after_s)
    if changed or (changed is False and fits):
        return closed if changed else hypnogram
    if not fits and Fit(closed, recording).fits(shift_s):
        return closed.warned(_moved_back(after_s))
    return hypnogram.warned(*hypnogram.daylight_saving_warnings)


def _zone_changes(hypnogram: Hypnogram, recording: Recording, at_s: float) -> bool | None:
    """Whether the user's zone changes its clock within a day of that time. None if the zone or the date is unknown."""
    day, zone = hypnogram.start_date or recording.start_date, hypnogram.options.zone
    if not (zone and day):
        return None
    moment = dt.datetime.combine(day, dt.time(), zone) + dt.timedelta(
        seconds=at_s if hypnogram.start_date else DAY_S / 2
    )
    return (moment - dt.timedelta(days=1)).utcoffset() != (moment + dt.timedelta(days=1)).utcoffset()


def _with_long_stage_shortened(hypnogram: Hypnogram, recording: Recording, shift_s: float) -> Hypnogram:
    long = [span for span in hypnogram.spans if may_hide_missing_hour(span.onset_s, span.duration_s)]
    if len(long) != 1:
        return hypnogram
    spans = [
        span._replace(duration_s=span.duration_s - HOUR_S) if span is long[0] else span for span in hypnogram.spans
    ]
    shortened = dataclasses.replace(hypnogram, spans=spans).shifted(-HOUR_S, long[0].end_s - 1)
    fit = Fit(shortened, recording)
    return (
        shortened.warned(_moved_back(long[0].end_s)) if fit.fits(shift_s) and fit.ends_together(shift_s) else hypnogram
    )


def _moved_back(after_s: float) -> str:
    return (
        f"its stages fit the recording only if the clock skipped an hour before {clock_text(after_s)}. That was taken "
        "for the start of daylight saving, and the later stages were moved back an hour"
    )
