import dataclasses
import itertools

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sleepfc_jax import InputError, load_model
from sleepfc_jax.formats.recordings.edf import read_recording
from sleepfc_jax.formats.stored.model_file import read_model, write_model
from sleepfc_jax.simulator.cohort import simulate_night
from tests.builders import channel, eeg, noise, probabilities, read_rows, sine, write_edf


def test_a_file_an_array_and_a_raw_give_the_test_predictions(model, cohort):
    rows = read_rows(model.with_name("predictions.csv"))
    path, loaded = cohort / f"{rows[0]['recording']}.edf", load_model(model)
    raw = mne.io.read_raw_edf(path, verbose="error")
    for night in (loaded.score(path), loaded.score(raw), loaded.score(read_recording(path).samples, rate_hz=100)):
        assert_allclose(night.probabilities, probabilities(rows), atol=1e-4)
        assert night.stages == [row["stage"] for row in rows]
    assert loaded.score(raw, lights_off="23:10").statistics["time_in_bed_min"] == 50


@pytest.mark.parametrize(("seconds", "epochs"), [(30, 1), (89, 2), (150, 5)])
def test_every_whole_epoch_is_scored_however_short_the_night(model, seconds, epochs):
    night = load_model(model).score(eeg(seconds, 256), rate_hz=256)
    assert_allclose(night.probabilities.sum(1), np.ones(epochs), rtol=1e-5)


def test_a_run_folder_is_the_mean_of_its_folds(trained):
    each = [load_model(path).score(eeg(300), rate_hz=100).probabilities for path in trained.glob("fold_*/model.npz")]
    assert_allclose(load_model(trained).score(eeg(300), rate_hz=100).probabilities, np.mean(each, axis=0), atol=1e-6)


def test_channels_are_averaged_and_one_covers_where_the_other_is_flat(model, tmp_path):
    first, second = noise(120), noise(120, seed=1) + sine(120, hz=1)
    first[:6000] = second[:3000] = 0
    path, loaded = write_edf(tmp_path / "a.edf", channel("C4-M1", first), channel("F4-M1", second)), load_model(model)
    central, frontal, both = (loaded.score(path, channel=name) for name in ("C4-M1", "F4-M1", ["C4-M1", "F4-M1"]))
    assert (central.stages[:2], both.stages[0], both.flags) == (["?", "?"], "?", ["flat", "", "", ""])
    assert_allclose(both.probabilities[1], frontal.probabilities[1])
    assert_allclose(both.probabilities[2:], (central.probabilities[2:] + frontal.probabilities[2:]) / 2, atol=1e-6)
    assert ["differs from 'EEG C4-M1'" in " ".join(night.warnings) for night in (central, frontal)] == [False, True]


@pytest.mark.parametrize(
    ("lights", "minutes"),
    [(("23:59:30", "00:02"), 2.5), ((60, None), 4), ((None, "120"), 2), (("11:50 pm", "0:20"), 5)],
)
def test_lights_bound_the_statistics(model, tmp_path, lights, minutes):
    path = write_edf(tmp_path / "a.edf", channel(samples=noise(300)), time="23.59.00")
    night = load_model(model).score(path, lights_off=lights[0], lights_on=lights[1])
    assert (night.statistics["time_in_bed_min"], len(night.stages)) == (minutes, 10)


@pytest.mark.parametrize(
    ("signal", "options", "cause"),
    [
        (noise(), {}, "an array needs it"),
        (np.zeros((2, 6000)), {"rate_hz": 100}, "one channel"),
        (noise(), {"rate_hz": 100, "channel": 0}, "channel: .* int"),
        (noise(), {"rate_hz": 0}, "0 Hz"),
        (noise(), {"rate_hz": 100, "unit": "ohm"}, "not a unit of voltage"),
        (noise(), {"rate_hz": 100, "lights_off": "23:00"}, "no start time"),
        (noise(), {"rate_hz": 100, "lights_off": "25.70.1"}, "not a time"),
        (noise(), {"rate_hz": 100, "lights_off": 60, "lights_on": 0}, "no epoch lies between"),
    ],
)
def test_wrong_arguments_raise_our_error(model, signal, options, cause):
    with pytest.raises(InputError, match=cause):
        load_model(model).score(signal, **options)


def altered(model, path, *, readout=(), provenance=()):
    file = read_model(model)
    changes = {"readout": file.readout | dict(readout), "provenance": file.provenance | dict(provenance)}
    write_model(path, dataclasses.replace(file, **changes))
    return path


def test_the_order_of_averaged_models_changes_nothing(trained, tmp_path):
    samples, _ = simulate_night(5, 0, 1, 100)
    recording = write_edf(tmp_path / "a.edf", channel("C4-M1", samples.clip(-499, 499)), channel("O2-M1", noise(3600)))
    sticky = {"start": [0] * 5, "transition": (9 * np.eye(5)).tolist(), "emission": np.eye(5).tolist()}
    models = [
        altered(
            trained / f"fold_0{i}" / "model.npz",
            tmp_path / f"{i}.npz",
            readout={"decoder": sticky | {"run_length": length}},
            provenance={"channels": [lead]},
        )
        for i, (length, lead) in enumerate([(2, "O2-M1"), (17, "C4-M1"), (0, "C4-M1")])
    ]
    first, *others = (load_model(*order).score(recording) for order in itertools.permutations(models))
    assert first.channels == ["C4-M1"]
    for night in others:
        assert (night.stages, night.probabilities.tolist()) == (first.stages, first.probabilities.tolist())


@pytest.mark.parametrize(("wake_margin", "warned"), [(60, True), (None, False)])
def test_a_whole_day_gets_a_warning_from_a_model_that_was_scaled_over_nights(model, tmp_path, wake_margin, warned):
    loaded = load_model(altered(model, tmp_path / "m.npz", provenance={"wake_margin": wake_margin}))
    assert any("crop" in warning for warning in loaded.score(noise(15 * 3600), rate_hz=100).warnings) == warned
    assert not any("crop" in warning for warning in loaded.score(noise(600), rate_hz=100).warnings)
