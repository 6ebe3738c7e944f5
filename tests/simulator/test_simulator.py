import numpy as np
import pytest
from scipy.signal import welch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from sleepfc_jax.errors import InputError
from sleepfc_jax.simulator.cohort import simulate_night, write_cohort
from sleepfc_jax.simulator.hypnogram import simulate_stages
from sleepfc_jax.simulator.state import Person
from sleepfc_jax.stages import N2, N3, REM, W

BANDS = {"delta": (0.5, 2), "theta": (4, 8), "alpha": (8, 11), "sigma": (11, 16), "fast": (20, 35)}


@pytest.fixture(scope="module")
def people():
    """Log band powers and stages of each epoch."""

    def features(eeg, stages):
        hz, power = welch(eeg.reshape(-1, 3000), 100, nperseg=400)
        return np.log([power[:, (low <= hz) & (hz < high)].mean(1) for low, high in BANDS.values()]).T, stages

    return [features(*simulate_night(0, subject, 3, 100)) for subject in range(8)]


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
