import functools

import numpy as np
import pytest
from scipy.signal import welch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from sleepfc_jax.errors import InputError
from sleepfc_jax.simulator.cohort import simulate_night, write_cohort
from sleepfc_jax.simulator.hypnogram import simulate_stages
from sleepfc_jax.simulator.state import Person
from sleepfc_jax.simulator.variety import VariedState, slow_wave_sizes, wearing_a_headband
from sleepfc_jax.stages import N2, N3, REM, W
from tests.builders import sine

BANDS = {"delta": (0.5, 2), "theta": (4, 8), "alpha": (8, 11), "sigma": (11, 16), "fast": (20, 35)}


@functools.cache
def simulated(varied):
    """Log band powers and stages of each epoch."""

    def features(eeg, stages):
        hz, power = welch(eeg.reshape(-1, 3000), 100, nperseg=400)
        return np.log([power[:, (low <= hz) & (hz < high)].mean(1) for low, high in BANDS.values()]).T, stages

    return [features(*simulate_night(0, subject, 3, 100, varied)) for subject in range(8)]


@pytest.fixture(params=[False, True], ids=["plain", "varied"])
def people(request):
    return simulated(request.param)


@pytest.mark.parametrize(
    ("band", "more", "less"), [("delta", N3, N2), ("delta", N2, REM), ("sigma", N2, REM), ("fast", W, N3)]
)
def test_stages_have_their_textbook_spectra(people, band, more, less):
    column = list(BANDS).index(band)
    gaps = [x[y == more, column].mean() - x[y == less, column].mean() for x, y in people if {more, less} <= set(y)]
    assert np.median(gaps) > np.log(1.5)


def test_quiet_wake_has_less_slow_activity_than_n2(people):
    assert np.median([np.percentile(x[y == W, 0], 25) - np.median(x[y == N2, 0]) for x, y in people]) < -np.log(1.5)


def test_stages_can_be_learned_but_overlap(people):
    centred = [(x - np.median(x, axis=0), y) for x, y in people]
    train, test = (map(np.concatenate, zip(*part, strict=True)) for part in (centred[:5], centred[5:]))
    assert 0.55 < LinearDiscriminantAnalysis().fit(*train).score(*test) < 0.9


def test_in_varied_nights_only_the_slow_waves_change_where_n3_begins():
    def steps(nights):
        changes = [(y[1:] - y[:-1], np.diff(x, axis=0), np.isin(y, (N2, N3))) for x, y in nights]
        signed = [(sign[:, None] * step)[deep[1:] & deep[:-1] & (sign != 0)] for sign, step, deep in changes]
        return dict(zip(BANDS, np.median(np.concatenate(signed), axis=0), strict=True))

    plain, varied = steps(simulated(False)), steps(simulated(True))
    assert varied["delta"] > np.log(1.25)
    assert abs(varied["fast"]) < -plain["fast"] / 2


@pytest.mark.parametrize(("hz", "seconds", "expected"), [(1, 30, 40), (1, 10, 40), (1, 3, 0), (4, 30, 0)])
def test_slow_waves_count_if_they_fill_a_fifth_of_the_epoch(hz, seconds, expected):
    epoch = np.pad(sine(seconds, hz=hz, amplitude=40), (0, 100 * (30 - seconds)))
    assert slow_wave_sizes(epoch[None]) == pytest.approx([expected], abs=4)


def test_varied_people_lie_still_with_open_eyes_but_never_sleep_so():
    rng, stages = np.random.default_rng(0), np.repeat([W, N2], 120)
    states = [VariedState(rng, Person.draw(rng), stages) for _ in range(20)]
    assert np.mean([(state.eyes_open > 0.8) & (state.active < 0.2) for state in states], axis=0)[:3000].mean() > 0.05
    assert max(state.eyes_open[state.shares[:, W] < 0.01].max() for state in states) < 0.01


def test_a_headband_has_larger_eye_movements_and_less_alpha():
    rng = np.random.default_rng(0)
    pairs = [(person := Person.draw(rng), wearing_a_headband(rng, person)) for _ in range(50)]
    assert np.median([band.eyes / scalp.eyes for scalp, band in pairs]) > 2
    assert all(band.alpha < scalp.alpha for scalp, band in pairs)


def test_deep_sleep_comes_early_and_rem_late():
    rng = np.random.default_rng(0)
    nights = np.array([simulate_stages(rng, Person.draw(rng), 960) for _ in range(60)])
    early, late = map(np.concatenate, zip(*(np.array_split(night[night != W], 2) for night in nights), strict=True))
    assert np.mean(early == N3) > 2 * np.mean(late == N3)
    assert np.mean(late == REM) > 1.3 * np.mean(early == REM)
    assert np.bincount(nights.ravel()).argmax() == N2
    assert 0.8 < np.mean(nights[:, 1:] == nights[:, :-1]) < 0.93  # in Sleep-EDF, about one epoch in eight is a change


def test_a_seed_gives_the_same_files_and_nothing_is_overwritten(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        write_cohort(tmp_path / name, subjects=1, hours=0.1, seed=seed)
    a, b, c = ((tmp_path / name / "sim-001.edf").read_bytes() for name in "abc")
    assert a == b != c
    with pytest.raises(InputError, match="exists already"):
        write_cohort(tmp_path / "a", subjects=2, hours=0.1, seed=2)
