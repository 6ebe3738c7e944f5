"""What is not EEG is not staged, and does no harm to the rest of the night."""

import json
import shutil

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter, lfilter, sawtooth, sosfilt, sosfiltfilt

import sleepfc_jax
from sleepfc_jax.analysis.review_queue import unsure_warning
from sleepfc_jax.config.loading import load_config
from sleepfc_jax.data.dataset import dataset_for
from sleepfc_jax.formats.recordings.edf import read_recording
from sleepfc_jax.formats.stored.model_file import read_model, write_model
from sleepfc_jax.preprocessing.pipeline import AS_RECORDED, preprocess
from sleepfc_jax.preprocessing.quality import Fidelity
from sleepfc_jax.simulator.cohort import simulate_night
from sleepfc_jax.stages import UNSCORED, W, stage_names
from tests.builders import REAL_DATA, TINY, channel, noise, probabilities, read_rows, write_edf

EEG, STAGES = simulate_night(1, 3, 1, 100)
SECONDS, NOISE = np.arange(len(EEG)) / 100, noise(3600) / 20
FAULTS = {
    "a shorted input": (0.3 * NOISE, "shorted"),
    "a floating electrode": (NOISE.cumsum(), "loose"),
    "filtered noise": (
        sosfilt(butter(2, (0.3, 35), "band", fs=100, output="sos"), NOISE),
        "noise",
    ),
    "mains": (300 * np.sin(2 * np.pi * 40 * SECONDS) + 3 * NOISE, "loose"),
    "a railing amplifier": (np.clip(300 * lfilter([1], [1, -0.99], NOISE), -3000, 3000).clip(-400, 400) * 9, "limits"),
    "an ECG": (800 * np.exp(-40 * (SECONDS % 0.83)) + 3 * NOISE, "ECG"),
    "a calibration wave": (50 * np.sin(2 * np.pi * 10 * SECONDS) + NOISE, "calibration"),
    "breathing": (200 * sawtooth(2 * np.pi * SECONDS / 4.1, 0.4), "breathing"),
    "an EMG": (30 * np.diff(NOISE, prepend=0) * (1.2 + np.sin(SECONDS)), "EMG"),
}


@pytest.fixture(scope="module")
def starter():
    return sleepfc_jax.load_model()


@pytest.fixture(scope="module")
def clean(starter):
    return starter.score(EEG, rate_hz=100)


def lost(first, last=120, fault=0.3 * NOISE, eeg=EEG):
    return np.where((30 * first <= SECONDS) & (30 * last > SECONDS), fault, eeg)


def warned(night, *phrases):
    return any(all(phrase in warning for phrase in phrases) for warning in night.warnings)


def test_good_eeg_is_all_staged_without_a_word(clean):
    assert "?" not in clean.stages
    assert [warning for warning in clean.warnings if not any(w in warning for w in ("simulated", "REM"))] == []


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_not_staged_and_the_rest_is_staged_as_if_it_were_alone(starter, name):
    fault, cause = FAULTS[name]
    night, alone = starter.score(lost(48, fault=fault), rate_hz=100), starter.score(EEG[: 48 * 3000], rate_hz=100)
    assert np.mean(np.equal(night.flags[48:], "no_eeg")) > 0.97
    assert [stage == "?" for stage in night.stages] == [flag == "no_eeg" for flag in night.flags]
    assert night.stages[:48] == alone.stages
    assert np.allclose(night.signal[:46], alone.signal[:46], atol=0.05)
    assert warned(night, "no EEG", cause)
    assert warned(night, "statistics are unreliable")


def test_half_a_minute_of_movement_is_staged_but_a_quarter_of_an_hour_is_not(starter):
    movement = 15 * np.roll(EEG, 7) + 15 * EEG.std() * NOISE
    short, long = (starter.score(lost(60, last, movement), rate_hz=100) for last in (61, 90))
    assert (short.flags[60], short.stages[60] != "?") == ("artefact", True)
    assert long.stages[60:90] == ["?"] * 30


def test_a_recording_without_eeg_raises_nothing_and_names_the_other_leads(starter, tmp_path):
    path = write_edf(tmp_path / "a.edf", channel("C4-M1", FAULTS["an ECG"][0] / 2), channel("F4-M1", EEG / 2))
    night = starter.score(path, channel="C4-M1", hypnogram=stage_names(STAGES))
    assert set(night.stages) == {"?"}
    assert warned(night, "no EEG at all", "ECG")
    assert warned(night, "F4-M1", "--channel all")
    assert set(night.save(tmp_path / "out")) == {"csv", "json", "edf", "html"}


@pytest.fixture
def two_leads(tmp_path):
    leads = (
        channel("O2-M1", lost(0, 100, eeg=EEG / 2)),
        channel("C4-M1", lost(60, eeg=EEG / 2)),
        channel("F4-M1", lost(90, eeg=EEG / 2)),
    )
    return write_edf(tmp_path / "a.edf", *leads, channel("ECG", FAULTS["an ECG"][0] / 2))


def test_a_lost_lead_is_filled_in_from_the_next_best(sleepfc, two_leads, tmp_path):
    status, out, err = sleepfc("score", two_leads, "--out", tmp_path / "out")
    rows = read_rows(tmp_path / "out" / "a.csv")
    assert status == 0
    assert [row["lead"] for row in rows] == ["C4-M1"] * 60 + ["F4-M1"] * 30 + [""] * 10 + ["O2-M1"] * 20
    assert [row["epoch"] for row in rows if row["stage"] == "?"] == [str(epoch) for epoch in range(90, 100)]
    assert "30 epochs were staged from F4-M1" in err

    assert "5 min without EEG" in out
    assert json.loads((tmp_path / "out" / "a.json").read_text())["no_eeg_min"] == 5
    sleepfc("stats", tmp_path / "out", "--out", tmp_path / "tables")
    for table in ("out/summary.csv", "tables/nights.csv"):
        assert read_rows(tmp_path / table)[0]["no_eeg_min"] == "5.0"
    assert "C4-M1 has no EEG in 60 of 120 epochs (60 to 119)" in sleepfc("inspect", two_leads)[2]


def test_all_averages_the_leads_that_have_eeg(starter, two_leads, sleepfc, tmp_path):
    night, each = starter.score(two_leads, channel="all"), [starter.score(two_leads, channel=n) for n in ("C4", "F4")]
    assert night.leads[::30] == ["C4-M1, F4-M1", "C4-M1, F4-M1", "F4-M1", ""]
    assert np.allclose(night.probabilities[:60], np.mean([own.probabilities[:60] for own in each], axis=0))
    for _ in range(2):  # a table whose leads hold commas is still known as our own
        assert "edited" not in sleepfc("score", two_leads, "--channel=all", "--formats=csv", "--out", tmp_path / "o")[2]


@pytest.mark.parametrize("filler", [0, np.nan])
def test_lost_packets_are_bridged_and_a_long_dropout_is_a_gap(starter, clean, filler):
    dropped = np.repeat(np.random.default_rng(0).random(len(EEG) // 10) < 0.02, 10)
    dropped[30_000:31_000] = True
    night = starter.score(np.where(dropped, filler, EEG + 800), rate_hz=100)
    assert [epoch for epoch, flag in enumerate(night.flags) if flag == "gap"] == [10]
    assert np.mean(np.equal(night.stages, clean.stages)) > 0.93
    assert warned(night, "2% of its samples", "bridged")


def test_a_warning_names_the_filter_or_the_coarse_steps(starter, tmp_path):
    filtered = sosfilt(butter(8, 15, fs=100, output="sos"), EEG)
    assert warned(starter.score(filtered, rate_hz=100), "almost nothing above", "low-pass")
    assert warned(starter.score(np.round(EEG / 30) * 30, rate_hz=100), "steps of 30 µV")
    for text, phrase in (
        ("HP:0.3Hz LP:15Hz", "low-pass filter at 15 Hz"),
        ("LP: 2 Hz HP: 70 Hz", "high-pass filter at 2"),
    ):
        header, samples = channel(samples=EEG[:30_000] / 2)
        header[7] = text
        assert warned(starter.score(write_edf(tmp_path / "a.edf", (header, samples))), phrase)


def test_mnes_epochs_annotations_and_bad_spans_are_read(starter, clean):
    raw = mne.io.RawArray(EEG[None] * 1e-6, mne.create_info(["C4-M1"], 100, "eeg"), first_samp=4500, verbose=False)
    assert starter.score(mne.make_fixed_length_epochs(raw, 30, verbose=False)).stages == clean.stages
    with pytest.raises(sleepfc_jax.InputError, match="epochs of 30 s"):
        starter.score(mne.make_fixed_length_epochs(raw, 10, verbose=False))

    raw.set_annotations(clean.to_annotations() + mne.Annotations([300], [45], ["BAD_electrode"]))
    night = starter.score(raw, hypnogram=raw.annotations)
    assert [epoch for epoch, stage in enumerate(night.stages) if stage == "?"] == [10, 11]
    assert stage_names(night.background.reference) == clean.stages


def test_training_leaves_out_what_is_not_eeg_unless_the_protocol_keeps_it(tmp_path):
    for name, signal in (("good", EEG / 2), ("half", lost(60, eeg=EEG / 3)), ("none", lost(0))):
        write_edf(tmp_path / f"{name}.edf", channel(samples=signal))
        (tmp_path / f"{name}.txt").write_text("\n".join(stage_names(STAGES)))

    def scored(**fields):
        dataset = dataset_for(load_config("custom", {"data.dir": str(tmp_path), **fields}))
        return {night.name: int(np.sum(night.stages != UNSCORED)) for night in dataset.nights}, dataset.warnings

    counts, warnings = scored()
    assert counts == {"good": 120, "half": 60}
    assert "left out, because they have no EEG: none" in warnings[0]
    assert scored(**{"data.keep_non_eeg": True})[0] == dict.fromkeys(("good", "half", "none"), 120)
    assert all(load_config(name).data.keep_non_eeg for name in ("sleep_edf_20", "sleep_edf_78", "isruc", "shhs"))


@pytest.mark.slow
def test_score_evaluate_and_a_runs_own_test_agree_on_a_night_with_stretches_that_are_not_eeg(cohort, tmp_path):
    nights = shutil.copytree(cohort, tmp_path / "nights")
    for path in nights.glob("*.edf"):
        signal = read_recording(path).samples
        for first, last in ((0, 3), (20, 27), (61, 64), (90, 100)):
            signal = lost(first, last, eeg=signal)
        write_edf(path, channel(samples=lost(40, 44, fault=0, eeg=signal).clip(-500, 500)))
    config = load_config(str(TINY), {"data.dir": str(nights), "decoder": "hmm"})
    fold = sleepfc_jax.train(config, tmp_path / "run", folds=[0]).path / "fold_00"
    sleepfc_jax.evaluate(fold / "model.npz", config, tmp_path / "evaluated")

    tested = read_rows(fold / "predictions.csv")
    name = tested[0]["recording"]
    evaluated = [row for row in read_rows(tmp_path / "evaluated" / "predictions.csv") if row["recording"] == name]
    scored = sleepfc_jax.load_model(fold / "model.npz").score(nights / f"{name}.edf")
    assert {"no_eeg", "flat"} < set(scored.flags)
    for rows in (tested, evaluated):
        epochs = [int(row["epoch"]) for row in rows]
        assert_allclose(probabilities(rows), scored.probabilities[epochs], atol=1e-4)
        assert [row["stage"] for row in rows] == [stage for stage in scored.stages if stage != "?"]


@pytest.mark.realdata
def test_real_eeg_is_seldom_taken_for_a_fault(starter):
    files = [*REAL_DATA.glob("ucd/*.edf"), *REAL_DATA.glob("excerpts/*.edf")]
    flags = np.concatenate([starter.score(path).flags for path in files])
    assert len(flags) > 6000
    assert np.mean(flags == "no_eeg") < 0.005


def test_a_night_without_eeg_keeps_its_row_in_the_statistics(sleepfc, tmp_path):
    sleepfc("score", write_edf(tmp_path / "a.edf", channel(samples=noise(600))), "--out", tmp_path / "out")
    status, _, err = sleepfc("stats", tmp_path / "out", "--out", tmp_path / "tables")
    [row] = read_rows(tmp_path / "tables" / "nights.csv")
    assert (status, row["no_eeg_min"], row["sleep_efficiency"]) == (0, "10.0", "")
    assert "100% of the time in bed has no EEG" in err


def test_a_model_does_not_ask_for_a_band_that_its_training_nights_lacked(model, tmp_path):
    header, samples = channel(samples=EEG[:30_000] / 2)
    header[7] = "LP:20Hz"
    narrow, file = write_edf(tmp_path / "a.edf", (header, samples)), read_model(model)
    assert file.provenance["needs"] == Fidelity()._asdict()
    assert warned(sleepfc_jax.load_model(model).score(narrow), "low-pass filter at 20 Hz")

    nights = [preprocess(read_recording(narrow), AS_RECORDED).fidelity] * 2 + [Fidelity(0, 50, 0)]
    file.provenance["needs"] = Fidelity.needed(nights)._asdict()
    write_model(tmp_path / "narrow.npz", file)
    assert not warned(sleepfc_jax.load_model(tmp_path / "narrow.npz").score(narrow), "low-pass")


@pytest.mark.parametrize("fault", ["heartbeat", "sweat", "low-pass"])
def test_the_starter_reads_through_what_a_scorer_could(starter, clean, fault):
    sweat = sosfilt(butter(6, 0.4, fs=100, output="sos"), NOISE)
    signal = {
        "heartbeat": EEG + 60 * np.exp(-0.5 * ((SECONDS % 0.9 - 0.3) / 0.012) ** 2),
        "sweat": EEG + 100 * sweat / sweat.std(),
        "low-pass": sosfilt(butter(8, 18, fs=100, output="sos"), EEG),
    }[fault]
    assert np.mean(np.equal(starter.score(signal, rate_hz=100).stages, clean.stages)) > 0.9


def test_a_filtered_recording_of_wake_does_not_become_deep_sleep(starter):
    """It has no sleep that would show how much fast activity is missing."""
    nights = (simulate_night(5, subject, 1, 100) for subject in range(12))
    awake = [eeg.reshape(-1, 3000)[stages == W][:15].ravel() for eeg, stages in nights]
    filtered = [sosfiltfilt(butter(4, 15, fs=100, output="sos"), eeg) for eeg in awake]
    stages = np.concatenate([starter.score(eeg, rate_hz=100).stages for eeg in filtered])
    assert np.mean(stages == "W") > 0.7
    assert "N3" not in stages


@pytest.mark.parametrize(("rate", "low_pass"), [(100, None), (256, 15), (32, None)])
def test_a_breathing_belt_is_not_staged_whatever_the_band_of_its_noise(starter, rate, low_pass):
    belt = 150 * np.sin(2 * np.pi * 0.25 * np.arange(1200 * rate) / rate) + 1.5 * noise(1200, rate) / 20
    night = starter.score(sosfilt(butter(4, low_pass, fs=rate, output="sos"), belt) if low_pass else belt, rate_hz=rate)
    assert night.stages.count("?") >= 38


@pytest.mark.parametrize(("hz", "order", "is_named"), [(2, 2, True), (3, 4, True), (0.5, 4, False), (1, 1, False)])
def test_a_high_pass_filter_that_the_header_does_not_state_is_named(starter, hz, order, is_named):
    night = starter.score(sosfilt(butter(order, hz, "high", fs=100, output="sos"), EEG), rate_hz=100)
    assert warned(night, "high-pass", "slow waves") == is_named


@pytest.mark.parametrize(("measured", "record", "filler"), [(100, 200, 0), (250, 256, 0), (1000, 1280, -37)])
def test_padded_records_are_named_and_are_not_staged_if_that_is_much(starter, measured, record, filler):
    records = np.pad(
        EEG[: 200 * measured].reshape(-1, measured), ((0, 0), (0, record - measured)), constant_values=filler
    )
    night = starter.score(records.ravel(), rate_hz=200)
    assert warned(night, f"{1 - measured / record:.0%} of each of its records is padding")
    assert ("?" in night.stages) == (record != 256)


def test_muscle_over_sleep_is_flagged(starter, clean):
    muscle = sosfilt(butter(4, (20, 48), "band", fs=100, output="sos"), NOISE)
    asleep = STAGES != W
    flags = np.array(starter.score(EEG + 10 * muscle / muscle.std(), rate_hz=100).flags)
    assert np.mean(flags[asleep] == "artefact") > 0.6 > 0.05 > np.mean(np.array(clean.flags)[asleep] == "artefact")


def test_a_model_that_is_unsure_of_the_sleep_says_so_despite_hours_of_clear_wake():
    stages = np.array([W] * 500 + [2] * 30)
    for confidence, count in ((0.65, 1), (0.85, 0)):
        shares = np.where(stages[:, None] == W, [1, 0, 0, 0, 0], [1 - confidence, 0, confidence, 0, 0])
        assert [f"{confidence}" in each for each in unsure_warning(stages, shares)] == [True] * count


@pytest.mark.realdata
def test_wake_that_is_taken_for_sleep_gets_that_warning_and_good_nights_get_no_new_one(starter):
    for name in ("ucddb012", "ucddb025"):
        path = REAL_DATA / "ucd" / f"{name}.edf"
        epochs = read_recording(path).samples[:].reshape(-1, 30 * 128)
        awake = epochs[np.equal(sleepfc_jax.read_hypnogram(path.with_suffix(".txt")), "W")][:120]
        assert warned(starter.score(awake, rate_hz=128), "unsure")
    for name in ("ucd/ucddb018.edf", "excerpts/dynamo.edf"):
        night = starter.score(REAL_DATA / name)
        assert not any(warned(night, word) for word in ("unsure", "stray", "padding", "high-pass", "no EEG"))
