"""A hypnogram lands in the right place, or a message says why it may not have."""

import datetime as dt
import itertools
import json
from fractions import Fraction
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.hypnograms.alignment import align
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram
from sleepfc_jax.formats.recordings.recording import LazySamples, Recording
from sleepfc_jax.stages import STAGES, stage_names

SPRING, AUTUMN, WINTER = "2021-03-27 22:45", "2021-10-30 22:45", "2021-01-15 22:45"
"""Europe's clocks change in the first two of these nights."""


class Night(NamedTuple):
    """A recording of `hours`, whose scoring starts `late` epochs of `epoch_s` after it."""

    start: str = WINTER
    zone: str = "Europe/Berlin"
    hours: float = 6
    epoch_s: int = 30
    late: int = 0
    seed: int = 0

    @property
    def local_start(self):
        return dt.datetime.fromisoformat(self.start).replace(tzinfo=ZoneInfo(self.zone))

    @property
    def recording(self):
        samples = LazySamples(round(self.hours * 360_000), None)
        return Recording("a.edf", "", samples, Fraction(100), self.local_start.date(), self.local_start.time())

    @property
    def epochs(self):
        """The onset, duration and stage of each."""
        rng, count = np.random.default_rng(self.seed), round(self.hours * 3600 / self.epoch_s)
        stages = np.repeat(np.cumsum(rng.integers(1, 5, count)) % 5, rng.integers(1, 20, count))
        return [(i * self.epoch_s, self.epoch_s, STAGES[stages[i]]) for i in range(self.late, count)]

    @property
    def bouts(self):
        groups = (list(group) for _, group in itertools.groupby(self.epochs, lambda epoch: epoch[2]))
        return [(group[0][0], len(group) * self.epoch_s, group[0][2]) for group in groups]

    @property
    def truth(self):
        stages = {onset: stage for onset, _, stage in self.epochs}
        return [stages.get((30 * i + 15) // self.epoch_s * self.epoch_s, "?") for i in range(round(self.hours * 120))]

    def at(self, seconds, zone=None):
        moment = self.local_start.astimezone(dt.UTC) + dt.timedelta(seconds=seconds)
        return moment.astimezone(ZoneInfo(zone or self.zone))


TIMES = {
    "seconds": lambda night, s: s,
    "elapsed": lambda night, s: f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}",
    "clock": lambda night, s: f"{night.at(s):%H:%M:%S}",
    "dated": lambda night, s: f"{night.at(s):%d.%m.%Y %H:%M:%S}",
    "am and pm": lambda night, s: f"{night.at(s):%m/%d/%Y %I:%M:%S %p}",
    "12 hours": lambda night, s: f"{night.at(s):%I:%M:%S}",
    "dated 12 hours": lambda night, s: f"{night.at(s):%Y-%m-%d %I:%M:%S}",
    "offsets": lambda night, s: night.at(s).isoformat(),
    "utc": lambda night, s: f"{night.at(s, 'UTC'):%Y-%m-%dT%H:%M:%SZ}",
    "unix": lambda night, s: round(night.at(s).timestamp()),
    "unix ms": lambda night, s: round(night.at(s).timestamp() * 1000),
    "unmarked utc": lambda night, s: f"{night.at(s, 'UTC'):%H:%M:%S}",
}


def table(headings, rows):
    return "\n".join(",".join(map(str, row)) for row in ([headings] if headings else []) + list(rows))


def with_times(form):
    def write(night, times):
        def time(seconds):
            return TIMES[times](night, seconds)

        rows = night.bouts if "bouts" in form else night.epochs
        if "ends" in form:
            return table(["start", "end", "stage"], ((time(s), time(s + length), stage) for s, length, stage in rows))
        if "durations" in form:
            headings = None if "bare" in form else ["time", "duration", "stage"]
            return table(headings, ((time(s), length, stage) for s, length, stage in rows))
        return table(["time", "stage"], ((time(s), stage) for s, _, stage in rows))

    return write


DIALECTS = {
    **{
        form: with_times(form)
        for form in ("onsets", "durations", "bare durations", "ends", "bouts durations", "bouts ends")
    },
    "list": lambda night, _: table(None, ([stage] for *_, stage in night.epochs)),
    "numbered": lambda night, _: table(
        ["epoch", "stage"], ((s // length + 1, stage) for s, length, stage in night.epochs)
    ),
    "json": lambda night, _: json.dumps(
        [[{"start": s, "end": s + n, "stage": stage} for s, n, stage in night.epochs], []]
    ),
    "luna": lambda night, _: (
        "class\tinstance\tstart\tstop\n" + "".join(f"{x}\t.\t{s}\t+{n}\n" for s, n, x in night.bouts)
    ),
}


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    def place(night, dialect, times="seconds", recording=None, **options):
        path = tmp_path_factory.getbasetemp() / "night.csv"
        path.write_text(DIALECTS[dialect](night, times))
        aligned = align(read_hypnogram(path, HypnogramOptions(**options)), recording or night.recording)
        return stage_names(aligned.stages), " ".join(aligned.warnings)

    return place


NIGHTS = st.builds(
    Night,
    start=st.sampled_from([SPRING, AUTUMN, WINTER, "2021-03-13 21:10", "2021-11-07 00:20", "2021-06-01 13:05"]),
    zone=st.sampled_from(["Europe/Berlin", "Europe/London", "America/New_York", "Asia/Kolkata", "UTC"]),
    hours=st.sampled_from([1, 5, 6]),
    epoch_s=st.sampled_from([30, 30, 20, 60]),
    late=st.sampled_from([0, 0, 1, 7, 25]),
    seed=st.integers(0, 9),
)


PLAIN = ("list", "numbered", "json")


@settings(max_examples=150)
@given(NIGHTS, st.sampled_from(list(DIALECTS)), st.sampled_from(list(TIMES)))
def test_any_dialect_gives_the_same_stages_or_a_message(place, night, dialect, times):
    try:
        stages, warnings = place(night, dialect, times)
    except InputError as error:
        # A message must name the option that settles the doubt, and a file that leaves no doubt must be read.
        message = str(error)
        assert "--" in message or "belong together" in message or "start again" in message
        assert night.epoch_s != 30 or night.late or dialect not in PLAIN, message
        return
    # Of the warnings, only those about the alignment as a whole can excuse other stages.
    assert stages == night.truth or any(
        word in warnings for word in ("--", "outside", "trimmed", "daylight", "midnight")
    )


@settings(max_examples=100)
@given(NIGHTS, st.sampled_from([name for name in DIALECTS if name != "list"]), st.sampled_from(list(TIMES)[:-1]))
def test_with_its_zone_and_its_epochs_given_any_dialect_gives_the_same_stages(place, night, dialect, times):
    if times == "elapsed":  # elapsed times look like clock times unless they start at 0
        night = night._replace(late=0)
    if night.at(0).utcoffset() != night.at(7 * 3600).utcoffset() and times not in ("seconds", "offsets", "utc", "unix"):
        night = night._replace(epoch_s=30, late=0)
        dialect = dialect.replace("bouts ends", "bouts durations")
    assert place(night, dialect, times, epoch_seconds=night.epoch_s, time_zone=night.zone)[0] == night.truth


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
@pytest.mark.parametrize("dialect", ["onsets", "ends", "bouts durations"])
def test_a_change_of_the_clock_is_undone_and_named_unless_the_offsets_explain_it(place, start, dialect):
    night = Night(start)
    assert place(night, dialect, "offsets") == (night.truth, "")
    stages, warnings = place(night, dialect, "clock")
    assert stages == night.truth
    assert "daylight saving" in warnings


def test_a_real_hole_of_an_hour_stays(place, tmp_path):
    (tmp_path / "a.csv").write_text("time,duration,stage\n01:00:00,3600,N2\n03:00:00,3600,REM\n")
    recording = Night(hours=6).recording
    unsure, sure = (
        align(read_hypnogram(tmp_path / "a.csv", HypnogramOptions(time_zone=zone)), recording)
        for zone in (None, "+01:00")
    )
    assert stage_names(unsure.stages)[390:511] == stage_names(sure.stages)[390:511] == ["?"] * 120 + ["REM"]
    assert ["--time-zone" in " ".join(each.warnings) for each in (unsure, sure)] == [True, False]


@pytest.mark.parametrize("times", ["utc", "unix"])
def test_utc_is_read_where_one_zone_fits_and_refused_where_several_do(place, times):
    stages, warnings = place(Night(), "onsets", times)
    assert stages == Night().truth
    assert "UTC+01:00" in warnings
    assert "--time-zone" in warnings
    assert place(Night(zone="UTC"), "onsets", times) == (Night().truth, "")
    partial = Night(zone="Asia/Tokyo", late=200)
    with pytest.raises(InputError, match=r"in UTC.*zone is unknown.*--time-zone"):
        place(partial, "onsets", times)
    assert place(partial, "onsets", times, time_zone="+09:00") == (partial.truth, "")


def test_clocks_that_differ_by_whole_hours_are_refused_with_the_shift_that_works(place):
    with pytest.raises(
        InputError, match=r"60\.0 of its 360\.0 scored minutes lie outside.*17%.*--hypnogram-shift 3600"
    ):
        place(Night(), "onsets", "unmarked utc")
    assert place(Night(), "onsets", "unmarked utc", hypnogram_shift=3600) == (Night().truth, "")


@pytest.mark.parametrize("epoch_s", [5, 20, 60])
@pytest.mark.parametrize("dialect", ["list", "numbered"])
def test_another_length_of_epoch_is_named(place, dialect, epoch_s):
    night = Night(epoch_s=epoch_s, hours=1, late=3 * (dialect == "numbered"))
    try:
        message = place(night, dialect)[1]
        assert (dialect, epoch_s) == ("numbered", 60)  # the only one that could also be right as it is
    except InputError as error:
        message = str(error)
    assert f"--epoch-seconds {epoch_s} " in message
    assert place(night, dialect, epoch_seconds=epoch_s) == (night.truth, "")


def test_a_night_in_parts_is_named_and_each_part_can_be_placed(place):
    whole, half = Night(hours=2), Night(hours=1).recording
    assert (
        "twice as long as the recording, so the night may be in parts" in place(whole, "durations", recording=half)[1]
    )
    for dialect in ("durations", "list"):
        assert place(whole, dialect, recording=half, hypnogram_shift=-3600) == (whole.truth[120:], "")
        assert place(whole, dialect, recording=half, hypnogram_shift=0) == (whole.truth[:120], "")


def test_clock_times_that_were_not_used_are_checked_too(tmp_path):
    (tmp_path / "a.csv").write_text("onset,clock,stage\n" + "".join(f"{60 * i},22:{50 + i}:00,N2\n" for i in range(9)))
    assert "--hypnogram-shift 300" in align(read_hypnogram(tmp_path / "a.csv"), Night(hours=0.15).recording).warnings[0]


@pytest.mark.parametrize(("extra_s", "expected"), [(0, "N1 N2 N3"), (12, "W N1 N2")])
def test_a_lone_0_is_a_heading_unless_a_partial_epoch_explains_the_extra_row(tmp_path, extra_s, expected):
    (tmp_path / "a.csv").write_text("0\n1\n2\n3\n")
    aligned = align(read_hypnogram(tmp_path / "a.csv"), Night(hours=(90 + extra_s) / 3600).recording)
    assert " ".join(stage_names(aligned.stages)) == expected
    assert "pandas' 0" in aligned.warnings[0]
