"""A model that takes raw µV knows their size."""

import dataclasses
import json

import numpy as np
import pytest

import sleepfc_jax
from sleepfc_jax.formats.stored.model_file import read_model, write_model
from tests.builders import TINY, channel, noise, write_edf
from tests.data.test_dataset import load

GAUSSIAN_IQR = 1.349


def write_nights(folder, gains):
    for i, gain in enumerate(gains):
        write_edf(folder / f"{i}.edf", channel(samples=gain * noise(120, seed=i)))
        (folder / f"{i}.txt").write_text("W\nN1\nN2\nN2\n")
    return folder


def amplitude_warnings(warnings):
    return [warning for warning in warnings if "amplitude" in warning]


@pytest.fixture
def changed(model, tmp_path):
    """The tiny model, as if it had been trained on sets with these medians."""

    def write(name, *medians, scaling="none"):
        file = read_model(model)
        sets = {str(size): {"least": size / 2, "median": size, "most": 2 * size} for size in medians}
        preprocessing = file.preprocessing | {"scaling": scaling, "highpass_hz": 0.0, "lowpass_hz": 0.0}
        provenance = file.provenance | {"amplitudes_uv": sets}
        write_model(tmp_path / name, dataclasses.replace(file, preprocessing=preprocessing, provenance=provenance))
        return tmp_path / name

    return write


def test_the_amplitude_ignores_an_offset_that_drifts_and_flat_epochs(tmp_path):
    signal = noise(600) + np.repeat(np.linspace(-300, 300, 20), 3000)
    signal[: 12 * 3000] = 0
    write_edf(tmp_path / "a.edf", channel(samples=signal))
    (tmp_path / "a.txt").write_text("N2\n" * 20)
    assert load(tmp_path).nights[0].amplitude_uv == pytest.approx(20 * GAUSSIAN_IQR, rel=0.05)


def test_the_export_describes_the_training_and_validation_nights_alone(trained, cohort):
    sizes = {night.subject: night.amplitude_uv for night in load(cohort, str(TINY)).nights}
    for fold, split in enumerate(json.loads((trained / "splits.json").read_text())):
        least, _, median, most = sorted(size for subject, size in sizes.items() if subject not in split["test"])
        stored = read_model(trained / f"fold_{fold:02}" / "model.npz").provenance["amplitudes_uv"]
        assert stored == {"custom": {"least": least, "median": median, "most": most}}


@pytest.mark.parametrize(
    ("medians", "scaling", "warns"),
    [
        ([2.7], "none", True),
        ([270], "none", True),
        ([10], "none", False),
        ([2.7, 27], "none", False),
        ([2.7], "iqr", False),
        ([], "none", False),
    ],
    ids=["ten times larger", "ten times smaller", "another person", "like one set", "a scaled model", "an old model"],
)
def test_a_night_of_27_microvolts(changed, medians, scaling, warns):
    night = sleepfc_jax.load_model(changed("model.npz", *medians, scaling=scaling)).score(noise(), rate_hz=100)
    assert len(amplitude_warnings(night.warnings)) == warns


def test_averaged_models_give_one_warning_and_the_right_unit_ends_it(changed):
    model = sleepfc_jax.load_model(changed("a.npz", 25), changed("b.npz", 30))
    [warning] = amplitude_warnings(model.score(noise() / 1000, rate_hz=100).warnings)
    assert "about 25 to 30 µV" in warning
    assert not amplitude_warnings(model.score(noise() / 1000, rate_hz=100, unit="mV").warnings)


def test_evaluate_names_the_nights(changed, tmp_path):
    config = sleepfc_jax.load_config("custom", {"data.dir": write_nights(tmp_path / "nights", [1, 0.3])})
    [warning] = amplitude_warnings(sleepfc_jax.evaluate(changed("model.npz", 2.7), config)["warnings"])
    assert "of 0 (" in warning
    assert " 1 (" not in warning


@pytest.mark.parametrize(
    ("gains", "model", "named"),
    [
        ([1, 0.1, 1.5], "sleepfc", 1),
        ([0.1, 0.1, 1, 1], "sleepfc", 2),
        ([0.5, 1, 2], "sleepfc", 0),
        ([1, 0.1, 1], "sleepfc_plus", 0),
    ],
)
def test_nights_that_are_far_from_their_datasets_others_are_named(tmp_path, gains, model, named):
    text = " ".join(amplitude_warnings(load(write_nights(tmp_path, gains), f"custom:{model}").warnings))
    assert text.partition("is far")[0].count("µV") == named
