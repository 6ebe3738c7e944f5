"""Finds the epochs between lights-off and lights-on."""

import datetime as dt
import re

import numpy as np

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.hypnograms.times import DAY_S, parse_clock, parse_number, seconds_of_day
from sleepfc_jax.formats.recordings.recording import Lights, Recording
from sleepfc_jax.stages import EPOCH_S, Stages, W

Moment = float | str | dt.time
"""Seconds from the recording's start, or a clock time such as `23:10`."""

_TOLERANCE_S = 3600
"""A time up to this far outside the recording is moved to its start or end. A time farther outside is an error."""


def in_bed(
    recording: Recording, lights_off: Moment | None, lights_on: Moment | None, in_hypnogram: Lights
) -> tuple[slice, list[str]]:
    """Returns the epochs between lights-off and lights-on, and any warnings.

    A time that the user has not given comes from the recording's annotations, or else from the hypnogram's.
    """
    end_s, warnings = recording.epochs * EPOCH_S, []

    def locate(flag: str, moment: Moment, earliest_s: float) -> float:
        warnings.extend(_check_four_digits(recording, flag, moment))
        candidates = _candidate_times(recording, flag, moment)
        # Take the first candidate between `earliest_s` and the end, or else the one nearest to that range.
        seconds = min(candidates, key=lambda s: max(earliest_s - s, s - end_s, 0))
        if not -_TOLERANCE_S <= seconds <= end_s + _TOLERANCE_S:
            extent = f"{end_s / 3600:.1f} hours from {recording.start_time or 'an unknown time'}"
            raise InputError(recording.source, f"{flag} {moment} is outside its {extent}", "Give a time within it.")
        if not 0 <= seconds < end_s + EPOCH_S:
            warnings.append(f"{flag} {moment} is outside the recording, so the nearest end of it was used instead")
        return min(max(seconds, 0), end_s)

    off_s = 0 if lights_off is None else locate("--lights-off", lights_off, 0)
    on_s = end_s if lights_on is None else locate("--lights-on", lights_on, off_s)
    if round(off_s / EPOCH_S) >= round(on_s / EPOCH_S):
        raise InputError(recording.source, "no epoch lies between lights-off and lights-on", "Check their order.")

    marked_off_s, marked_on_s = recording.lights.or_else(in_hypnogram)
    if lights_off is None and marked_off_s is not None and 0 < marked_off_s <= on_s - EPOCH_S:
        off_s = marked_off_s
    if lights_on is None and marked_on_s is not None and off_s + EPOCH_S <= marked_on_s < on_s:
        on_s = marked_on_s
    return slice(round(off_s / EPOCH_S), max(round(on_s / EPOCH_S), round(off_s / EPOCH_S) + 1)), warnings


def left_out_warning(stages: Stages, epochs: slice) -> list[str]:
    """For lights that came from annotations, which may belong to a calibration or to a visit to the toilet."""
    asleep = int(np.sum(stages > W))
    if (outside := asleep - int(np.sum(stages[epochs] > W))) <= max(asleep / 10, 10):
        return []
    return [
        f"{outside * EPOCH_S / 60:g} minutes of sleep lie outside the annotated lights-off and lights-on, and the "
        "statistics leave them out; to use other times, give --lights-off and --lights-on"
    ]


def _check_four_digits(recording: Recording, flag: str, moment: Moment) -> list[str]:
    """Text such as 2310 is read as seconds, but it may have been meant as the clock time 23:10."""
    if not (isinstance(moment, str) and re.fullmatch(r"([01]\d|2[0-3])[0-5]\d", text := moment.strip())):
        return []
    clock, end_s = f"{text[:2]}:{text[2:]}", recording.epochs * EPOCH_S
    by_clock = _candidate_times(recording, flag, clock) if recording.start_time else [0]
    if not any(-_TOLERANCE_S <= seconds <= end_s + _TOLERANCE_S for seconds in by_clock) and int(text) <= end_s:
        return []
    cause, remedy = f"{flag} {text} is ambiguous", f"Give {clock} for the clock time, or {text}s for seconds"
    if int(text) > end_s:
        raise InputError(recording.source, cause, f"{remedy}.")
    return [f"{cause}, and was read as seconds from the start. {remedy}"]


def parse_moment(flag: str, moment: Moment) -> tuple[float, bool]:
    """Returns the time in seconds, and whether it is a clock time, which counts from midnight."""
    text = re.sub(r"^(\d+:\d\d)(?!:)", r"\1:00", str(moment).strip())
    # Many people write a clock time as 23.10, so such text is not read as a number of seconds.
    if (seconds := parse_number(text)) is not None and not (
        isinstance(moment, str) and re.fullmatch(r"\d\d?[.,]\d\d", text)
    ):
        return seconds, False
    if (clock := parse_clock(text)) is None or clock > DAY_S:
        raise InputError(
            flag, f"{moment!r} is not a time", "Give a clock time such as 23:10, or seconds from the start."
        )
    return clock, True


def _candidate_times(recording: Recording, flag: str, moment: Moment) -> list[float]:
    """Returns the times that `moment` could mean, in seconds from the start. A clock time gives one per day."""
    seconds, by_clock = parse_moment(flag, moment)
    if not by_clock:
        return [seconds]
    if recording.start_time is None:
        raise InputError(recording.source, "it has no start time", f"Give {flag} in seconds from its start.")
    first = (seconds - seconds_of_day(recording.start_time)) % DAY_S
    return [first + day * DAY_S for day in range(-1, 1 + recording.epochs * EPOCH_S // DAY_S)]
