"""Measures how well a hypnogram's times fit a recording."""

import datetime as dt

import numpy as np

from sleepfc_jax.formats.hypnograms.hypnogram import Hypnogram
from sleepfc_jax.formats.hypnograms.times import DAY_S, seconds_of_day
from sleepfc_jax.formats.recording import Recording
from sleepfc_jax.stages import EPOCH_S, UNSCORED

TOLERANCE_S = 5 * EPOCH_S
"""A hypnogram and its recording often start or end this far apart."""


class Fit:
    """A shift is the seconds to add to the hypnogram's onsets, to count them from the recording's start."""

    def __init__(self, hypnogram: Hypnogram, recording: Recording) -> None:
        self._hypnogram, self._recording = hypnogram, recording
        scored = [(span.onset_s, span.end_s) for span in hypnogram.spans if span.stage != UNSCORED]
        self._edges = np.reshape(scored, (-1, 2))
        self._firsts = hypnogram.spans[0].onset_s, hypnogram.first_scored_s
        self._end_s = hypnogram.end_s
        self.scored_s = float(np.diff(self._edges).sum())

    def inside_s(self, shift_s: float) -> float:
        return float(np.diff(np.clip(self._edges + shift_s, 0, self._recording.duration_s)).sum())

    def outside_s(self, shift_s: float) -> float:
        return self.scored_s - self.inside_s(shift_s)

    def fits(self, shift_s: float) -> bool:
        return self.outside_s(shift_s) <= min(TOLERANCE_S, self.scored_s / 2)

    def starts_together(self, shift_s: float) -> bool:
        return any(abs(first_s + shift_s) <= TOLERANCE_S for first_s in self._firsts)

    def ends_together(self, shift_s: float) -> bool:
        return abs(self._end_s + shift_s - self._recording.duration_s) <= TOLERANCE_S

    def by_clock(self, zero_s: float, start: dt.time) -> float:
        """The shift for onsets that count from the time of day `zero_s`, where the recording starts at `start`."""
        hypnogram, recording = self._hypnogram, self._recording
        shift_s = zero_s - seconds_of_day(start)
        dated = []
        if hypnogram.start_date and recording.start_date:
            dated = [shift_s + (hypnogram.start_date - recording.start_date).days * DAY_S]
            if hypnogram.clock.period_s == DAY_S and self.inside_s(dated[0]):
                return dated[0]
        # Dates are often missing or anonymised, so take the day that fits best. A 12-hour clock has two fits per day.
        halves = (0.5, -0.5, 1.5, -1.5) if hypnogram.clock.period_s < DAY_S else ()
        candidates = [first + days * DAY_S for first in (*dated, shift_s) for days in (0, 1, -1, *halves)]
        return max(candidates, key=lambda shift: round(self.inside_s(shift)))
