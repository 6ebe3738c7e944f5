import dataclasses
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import resample

from sleepfc_jax.formats.recordings.recording import Recording
from sleepfc_jax.preprocessing import other_inputs
from sleepfc_jax.preprocessing.pipeline import Preprocessing
from tests.builders import eeg, noise, sine

SETTINGS = Preprocessing(0.3, 35, 4, "iqr", 20)
TONE = np.array([1, 1, 1, 0.25, 1, 3, 1])
"""For each epoch, against the usual tone."""


def prepared(samples, rate, kind="emg", settings=SETTINGS, **options):
    recording = Recording("", "", np.float32(samples), Fraction(rate))
    return other_inputs.prepare_input(recording, kind, settings, slice(None), **options)


def chin(rate, hz):
    return np.repeat(TONE, 30 * rate) * sine(210, rate, hz, 5)


@pytest.mark.parametrize(("rate", "hz"), [(64, 20), (125, 40), (200, 80), (512, 80), (1, None)])
def test_the_chins_tone_is_the_same_at_any_rate_and_as_an_envelope(rate, hz):
    disturbed = 300 + sine(210, rate, 1) + (sine(210, rate, 50) + sine(210, rate, 60)) * (rate > 125)
    epochs, dead = prepared(chin(rate, hz) + disturbed if hz else 3 * np.repeat(TONE, 30), rate)
    assert_allclose(np.median(epochs, axis=1), np.log(TONE), atol=0.03)
    assert epochs.shape == (7, 3000)
    assert not dead.any()


def test_a_twitch_keeps_its_time_however_the_night_is_cut_into_blocks(monkeypatch):
    samples = chin(200, 80)
    samples[200 * 45 : 200 * 45 + 40] *= 20
    whole = prepared(samples, 200).epochs
    assert np.flatnonzero(whole[1] > 2.3).mean() == pytest.approx(1510, abs=2)
    monkeypatch.setattr(other_inputs, "BLOCK", 50_000)
    assert_allclose(prepared(samples, 200).epochs[:, 50:-50], whole[:, 50:-50], atol=1e-3)


@pytest.mark.parametrize("kind", ["emg", "eog"])
@pytest.mark.parametrize("value", [0, 250, np.nan])
def test_a_dead_stretch_is_zeros_and_leaves_the_scale_alone(kind, value):
    samples = noise(300, 200)
    whole = prepared(samples, 200, kind).epochs
    samples[4 * 6000 :] = value
    epochs, dead = prepared(samples, 200, kind)
    assert_array_equal(dead, np.arange(10) >= 4)
    assert not epochs[4:].any()
    assert_allclose(epochs[1:3], whole[1:3], rtol=0.08, atol=0.06)
    assert prepared(np.full(60_000, value), 200, kind).dead.all()


def test_an_hour_of_steady_noise_is_no_muscle():
    assert prepared(noise(3600, 100), 100).dead.all()
    assert not prepared(noise(3600, 100) * np.linspace(1, 1.5, 360_000), 100).dead.any()


def test_a_loud_day_does_not_make_the_night_dead():
    samples = np.float32(noise(300, 100) * np.repeat([1000] * 7 + [1] * 3, 3000))
    night = other_inputs.prepare_input(Recording("", "", samples, Fraction(100)), "emg", SETTINGS, slice(8, 10))
    assert not night.dead.any()


def test_a_short_gap_is_no_atonia():
    samples = chin(200, 80)
    samples[200 * 40 : 200 * 45] = np.nan
    epochs, dead = prepared(samples, 200)
    assert not dead.any()
    assert not epochs[1, 1000:1500].any()


@pytest.mark.parametrize("rate", [32, 100, 256])
def test_an_envelope_is_still_one_after_resampling(rate):
    envelope = 3 * np.repeat(TONE, 30) * np.random.default_rng(0).lognormal(0, 0.02, 210)
    for resampled in resample(envelope, 210 * rate), np.repeat(envelope, rate):
        epochs, dead = prepared(resampled, rate)
        assert_allclose(np.median(epochs, axis=1), np.log(TONE), atol=0.05)
        assert not dead.any()


def test_an_electrode_that_fails_is_dead_from_then_on_and_a_quiet_hour_with_a_twitch_is_not():
    tone = np.r_[np.resize(TONE, 70), np.full(130, 0.03)]
    samples = noise(30 * len(tone), 100) * np.repeat(tone, 3000)
    epochs, dead = prepared(samples, 100)
    assert (dead[:70].any(), dead[71:].all()) == (False, True)
    assert_allclose(np.median(epochs[:70], axis=1), np.log(tone[:70]), atol=0.06)
    samples[135 * 3000 : 135 * 3000 + 30] *= 10
    assert not prepared(samples, 100).dead.any()


def test_lost_samples_of_the_eog_are_bridged():
    samples = eeg(150, 200)
    whole = prepared(samples, 200, "eog").epochs
    samples[1000::5000] = np.nan
    epochs, dead = prepared(samples, 200, "eog")
    assert not dead.any()
    assert np.corrcoef(epochs.ravel(), whole.ravel())[0, 1] > 0.999


def test_an_open_eog_input_is_not_amplified_and_a_wrong_unit_matters_only_without_scaling():
    live = eeg(300, 200)
    whole = prepared(live, 200, "eog", eeg_uv=25).epochs
    epochs, dead = prepared(np.r_[live[:18_000], noise(210, 200) / noise(210, 200).std() / 3], 200, "eog", eeg_uv=25)
    assert_array_equal(dead, np.arange(10) >= 3)
    assert epochs[:2].std() == pytest.approx(whole[:2].std(), rel=0.2)
    assert_allclose(prepared(live / 1000, 200, "eog", eeg_uv=25).epochs, whole, atol=1e-3)
    assert prepared(live / 1000, 200, "eog", dataclasses.replace(SETTINGS, scaling="none"), eeg_uv=25).dead.all()
