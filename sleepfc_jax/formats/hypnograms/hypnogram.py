"""A scorer's stages in time, and their alignment with a recording."""

import datetime as dt
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.edf_header import check_duration
from sleepfc_jax.formats.recording import Recording
from sleepfc_jax.stages import EPOCH_S, STAGES, UNSCORED, Stages, W

DAY_S = 86_400
_MODEL_LABELLED = "it is model-labelled: `sleepfc score` wrote it, so its stages are a model's unless corrected"
_LENGTH_TOLERANCE = 5

Timing = Literal["position", "onset", "clock"]
"""How a stage's time is given: by position in a list, in seconds from the start, or in seconds from midnight."""


class Span(NamedTuple):
    onset_s: float
    duration_s: float
    stage: int


@dataclass(frozen=True)
class Hypnogram:
    path: Path
    spans: list[Span]
    timing: Timing
    start_date: dt.date | None = None
    start_time: dt.time | None = None
    """The time from which onsets are counted, if the file gives one, as EDF+ does."""
    warnings: tuple[str, ...] = ()
    by_model: bool = False
    """Whether `sleepfc score` wrote it."""

    @property
    def all_warnings(self) -> list[str]:
        """The warnings, plus one if a model wrote the stages. A dataset gives that warning once for all its nights."""
        return [_MODEL_LABELLED, *self.warnings] if self.by_model else list(self.warnings)

    @property
    def stages(self) -> Stages:
        """One stage per epoch, starting at onset 0, or at the first scored epoch if there are only clock times."""
        first = self._first_scored_s if self.timing == "clock" else 0.0
        length_s = max(span.onset_s + span.duration_s for span in self.spans) - first
        check_duration(self.path, length_s)
        return self._on_grid(-first, max(0, round(length_s / EPOCH_S)))

    def align(self, recording: Recording) -> tuple[Stages, list[str]]:
        """Returns one stage per epoch of the recording, and any warnings."""
        warnings = list(self.warnings)
        if self.timing == "position" and len(self.spans) != recording.epochs:
            lengths = f"it has {len(self.spans)} epochs, and {recording.source} has {recording.epochs}"
            if abs(len(self.spans) - recording.epochs) > _LENGTH_TOLERANCE:
                raise InputError(self.path, lengths, "Check that they belong together, or add a column of onsets.")
            warnings.append(f"{lengths}; they were assumed to start together, so the longer was trimmed at its end")
            if len(self.spans) == recording.epochs + 1 and self.spans[0].stage == W:
                warnings[-1] += "; if its first row is a heading, such as pandas' 0, remove it, or every stage is late"

        shift_s = self._clock_shift(recording) if self.timing == "clock" else self._onset_shift(recording, warnings)
        stages = self._on_grid(shift_s, recording.epochs)
        if np.all(stages == UNSCORED):
            cause = f"none of its stages falls within {recording.source}, which starts at {recording.start_time}"
            raise InputError(self.path, cause, "Check that they belong together, and that their clocks agree.")
        if any(abs(np.remainder(s.onset_s + shift_s + 1, EPOCH_S) - 1) > 1 for s in self.spans if s.stage != UNSCORED):
            warnings.append("its epochs are offset from the recording's; each epoch was given the stage at its middle")
        if (unscored := np.mean(stages == UNSCORED)) > 0.5:
            warnings.append(f"it leaves {unscored:.0%} of the recording unscored; check its times and their unit")
        if np.sum(stages > W) * EPOCH_S < sum(span.duration_s for span in self.spans if span.stage > W) / 2:
            warnings.append("most of its sleep lies outside the recording; check that they belong together")
        return stages, warnings

    @property
    def _first_scored_s(self) -> float:
        return min((span.onset_s for span in self.spans if span.stage != UNSCORED), default=self.spans[0].onset_s)

    def _clock_shift(self, recording: Recording) -> float:
        if recording.start_time is None:
            cause = f"it has only clock times, and {recording.source} has no start time"
            raise InputError(self.path, cause, "Export the stages with onsets in seconds.")
        return self._shift_from(dt.time(), recording, recording.start_time)

    def _onset_shift(self, recording: Recording, warnings: list[str]) -> float:
        own, theirs = self.start_time, recording.start_time
        if own is None or theirs is None or theirs == dt.time():
            return 0.0
        if own == dt.time():
            # 00:00:00 may not mean midnight: anonymisers write it for an unknown time, and elapsed time starts there.
            to_midnight_s = DAY_S - seconds_of_day(theirs)
            if to_midnight_s >= recording.epochs * EPOCH_S:
                return 0.0
            if self.start_date and recording.start_date and (self.start_date - recording.start_date).days == 1:
                return to_midnight_s
            warnings.append(
                "its 00:00:00 was read as the recording's start; if it means midnight, add dates to its times"
            )
            return 0.0
        shift_s = self._shift_from(own, recording, theirs)
        if shift_s and self._overlap_s(shift_s, recording):
            warnings.append(f"it starts at {own} and the recording at {theirs}; it was aligned by the clock")
            return shift_s
        if shift_s:
            warnings.append(f"its start, {own}, is outside the recording, so the recording's start was used")
        return 0.0

    def _shift_from(self, zero: dt.time, recording: Recording, start: dt.time) -> float:
        """Returns the seconds to add to an onset counted from `zero`, so that it counts from the recording's start."""
        shift_s = seconds_of_day(zero) - seconds_of_day(start)
        if self.start_date and recording.start_date:
            dated = shift_s + (self.start_date - recording.start_date).days * DAY_S
            if self._overlap_s(dated, recording):
                return dated
        # Dates are often missing or anonymised, so take the day that fits best.
        return max((shift_s, shift_s + DAY_S, shift_s - DAY_S), key=lambda shift: self._overlap_s(shift, recording))

    def _overlap_s(self, shift_s: float, recording: Recording) -> float:
        end_s = recording.epochs * EPOCH_S
        return sum(
            max(0, min(onset + shift_s + length, end_s) - max(onset + shift_s, 0)) for onset, length, _ in self.spans
        )

    def _on_grid(self, shift_s: float, epochs: int) -> Stages:
        """Returns the stage at the middle of each epoch, after shifting the spans by `shift_s`."""
        middles = (np.arange(epochs) + 0.5) * EPOCH_S - shift_s
        stages = np.full(epochs, UNSCORED, np.int8)
        for onset_s, duration_s, stage in self.spans:
            if stage == UNSCORED:
                continue
            covered = stages[slice(*np.searchsorted(middles, [onset_s, onset_s + duration_s]))]
            if (others := covered[(covered != UNSCORED) & (covered != stage)]).size:
                cause = f"it gives both {STAGES[others[0]]} and {STAGES[stage]} at {dt.timedelta(seconds=onset_s)}"
                raise InputError(self.path, cause, "Export one night, with one scorer's stages.")
            covered[:] = stage
        return stages


def seconds_of_day(time: dt.time) -> float:
    return time.hour * 3600 + time.minute * 60 + time.second
