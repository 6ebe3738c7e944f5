import numpy as np
import pytest

from sleepfc_jax.analysis.review_queue import least_certain, sleep_onset_rem
from sleepfc_jax.analysis.sleep_statistics import main_statistics, persistent_sleep_latency, sleep_statistics
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram
from sleepfc_jax.stages import stage_codes
from tests.builders import REAL_DATA

NIGHT = "W W N1 N2 ? W W N2 N3 REM W"


def statistics(text):
    return sleep_statistics(stage_codes(text.split()))


def test_a_night_by_hand():
    assert main_statistics(stage_codes(NIGHT.split())) == {
        "time_in_bed_min": 5.5,
        "total_sleep_min": 2.5,
        "sleep_efficiency": 5 / 11,
        "onset_latency_min": 1,
        "rem_latency_min": 3.5,
        "wake_after_onset_min": 1,
        "awakenings": 1,
        "transitions": 7,
        **{"W_min": 2.5, "N1_min": 0.5, "N2_min": 1, "N3_min": 0.5, "REM_min": 0.5, "unscored_min": 0.5},
        **{"N1_share": 0.2, "N2_share": 0.4, "N3_share": 0.2, "REM_share": 0.2},
    }


def test_continuity_bouts_and_transitions_by_hand():
    found = statistics(NIGHT)
    expected = {"sleep_period_min": 4, "maintenance_efficiency": 5 / 8, "wake_after_onset_aasm_min": 1.5}
    expected |= {"N2_latency_min": 0.5, "N3_latency_min": 3, "persistent_sleep_latency_min": None}
    expected |= {"fragmentation_index": 1 / (2.5 / 60), "N2_bouts": 2, "N2_longest_bout_min": 0.5}
    expected |= {"W_bouts": 3, "W_mean_bout_min": 2.5 / 3, "W_longest_bout_min": 1}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    once = ("W_to_N1", "N1_to_N2", "W_to_N2", "N2_to_N3", "N3_to_REM", "REM_to_W")
    assert {name: n for name, n in found.items() if "_to_" in name and n} == dict.fromkeys(once, 1) | {"W_to_W": 2}
    assert statistics("W " + "N2 " * 19 + "W " + "N1 N2 " * 10)["persistent_sleep_latency_min"] == 10.5


def test_no_sleep_or_no_rem_is_not_available():
    awake, no_rem = statistics("W W W"), statistics("W N2 N2")
    assert (awake["total_sleep_min"], awake["sleep_efficiency"]) == (0, 0)
    assert awake["onset_latency_min"] is awake["wake_after_onset_min"] is awake["N2_share"] is None
    assert (no_rem["rem_latency_min"], no_rem["REM_share"]) == (None, 0)


def test_the_least_certain_stretches_come_first_and_do_not_overlap():
    confidence = np.full(60, 0.99, np.float32)
    confidence[10:16], confidence[30:36], confidence[45:55] = 0.6, 0.4, np.nan
    assert least_certain(confidence) == [slice(30, 36), slice(10, 16)]


@pytest.mark.realdata
@pytest.mark.filterwarnings("ignore")
def test_real_nights_agree_with_yasa():
    yasa = pytest.importorskip("yasa", "0.8")  # in 0.7, the fragmentation index is half as large

    paths = sorted((REAL_DATA / "sleep-edf" / "hypnograms").iterdir())
    assert len(paths) == 69
    for path in paths:
        stages = read_hypnogram(path).stages
        ours, theirs = sleep_statistics(stages), yasa.sleep_statistics(stages, 1 / 30)
        same = {
            "time_in_bed_min": "TIB",
            "total_sleep_min": "TST",
            "onset_latency_min": "SOL",
            "wake_after_onset_min": "WASO",
        }
        expected = {name: theirs[other] for name, other in same.items()}
        expected |= {"sleep_efficiency": theirs["SE"] / 100, "rem_latency_min": theirs["Lat_REM"] - theirs["SOL"]}
        for stage in ("N1", "N2", "N3", "REM"):
            expected |= {f"{stage}_min": theirs[stage], f"{stage}_share": theirs[f"%{stage}"] / 100}
        assert {name: ours[name] for name in expected} == pytest.approx(expected), path.name

        scored = yasa.Hypnogram.from_integers(np.where(stages < 0, -2, stages))
        theirs = scored.sleep_statistics()
        found = [ours["sleep_period_min"], 100 * ours["maintenance_efficiency"], ours["fragmentation_index"]]
        assert [*found, persistent_sleep_latency(stages, 5)] == pytest.approx(
            [theirs[name] for name in ("SPT", "SME", "SFI", "SOL_5min")], abs=1e-4
        )
        older, counts = yasa.sleep_statistics(stages, 1 / 30), scored.transition_matrix()[0]
        assert ours["N2_latency_min"] == older["Lat_N2"] - older["SOL"]
        assert (ours["N2_to_REM"], ours["N1_to_W"]) == (counts.loc["N2", "REM"], counts.loc["N1", "WAKE"])


@pytest.mark.parametrize(
    ("stages", "lights_off", "expected"),
    [
        (["W"] * 40 + ["N1", "REM", "W", "REM", "N2"], 0, slice(41, 44)),
        (["N2"] * 30 + ["REM"] * 5, 0, slice(30, 31)),  # a REM latency of exactly 15 minutes counts
        (["N2"] * 31 + ["REM"] * 5, 0, None),
        (["N2"] * 31 + ["W", "REM"], 31, slice(32, 33)),
        (["W", "?"], 0, None),
    ],
)
def test_sleep_onset_rem_is_rem_within_15_minutes_of_the_first_sleep_in_bed(stages, lights_off, expected):
    assert sleep_onset_rem(stage_codes(stages), slice(lights_off, len(stages))) == expected
