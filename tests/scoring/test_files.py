"""Recordings in other formats, their lights, and recordings too long for memory."""

import gzip
import json
import sys

import mne
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from sleepfc_jax import InputError, load_model
from sleepfc_jax.config import default_config
from sleepfc_jax.formats.recordings import recording
from sleepfc_jax.formats.recordings.edf import read_recording
from sleepfc_jax.preprocessing import dropouts, pipeline, quality, resampling
from sleepfc_jax.scoring.model import Model
from tests.builders import annotations, assert_refused, channel, eeg, noise, probabilities, read_rows, sine, write_edf

VHDR = """Brain Vision Data Exchange Header File Version 1.0
[Common Infos]
DataFile=c.eeg
MarkerFile=c.vmrk
DataFormat=BINARY
DataOrientation=MULTIPLEXED
NumberOfChannels=1
SamplingInterval=10000
[Binary Infos]
BinaryFormat=IEEE_FLOAT_32
[Channel Infos]
Ch1=C4-M1,,1,uV
"""
VMRK = """Brain Vision Data Exchange Marker File, Version 1.0
[Common Infos]
DataFile=c.eeg
[Marker Infos]
Mk1=Comment,W,1,1,0
Mk2=Comment,N2,3001,1,0
Mk3=Comment,Lights off,3001,1,0
"""


@pytest.fixture
def formats(tmp_path):
    """One signal as EDF, gzipped EDF, BrainVision, EEGLAB and FIF."""
    folder = tmp_path / "in"
    signal = read_recording(write_edf(folder / "a.edf", channel("C4-M1", noise(120)))).samples
    (folder / "b.edf.gz").write_bytes(gzip.compress((folder / "a.edf").read_bytes()))
    (folder / "c.vhdr").write_text(VHDR)
    (folder / "c.vmrk").write_text(VMRK)
    signal.tofile(folder / "c.eeg")
    places = np.rec.fromrecords([("C4-M1",)], names="labels")
    eeg = {"data": "d.fdt", "nbchan": 1.0, "pnts": 12_000.0, "trials": 1.0, "srate": 100.0, "xmin": 0.0}
    scipy.io.savemat(folder / "d.set", {"EEG": eeg | {"chanlocs": places, "event": []}}, appendmat=False)
    signal.tofile(folder / "d.fdt")
    raw = mne.io.RawArray(signal[None] * 1e-6, mne.create_info(["C4-M1"], 100, "eeg"), verbose="error")
    raw.save(folder / "e_raw.fif", verbose="error")
    return folder


def test_every_format_gives_the_same_night(sleepfc, formats, tmp_path):
    status, out, err = sleepfc("score", formats, "--out", tmp_path, "--formats=csv")
    assert status == 0
    assert "Scored 5 of 5" in out
    assert "can't be read" not in err
    first, *others = (probabilities(read_rows(tmp_path / f"{name}.csv")) for name in ("a", "b", "c", "d", "e_raw"))
    assert_allclose(others, [first] * 4, atol=1e-4)
    described = json.loads(sleepfc("inspect", formats / "c.vhdr", "--json")[1])
    assert (described["stages"], described["lights_off_s"], described["duration_s"]) == (["W", "N2"], 30, 120)


def test_a_file_that_cannot_be_opened_says_why(formats, monkeypatch):
    (formats / "b.edf.gz").write_bytes((formats / "b.edf.gz").read_bytes()[:3000])
    (formats / "c.eeg").unlink()
    for name, cause in (("b.edf.gz", "gzip file is damaged"), ("c.vhdr", "MNE could not read it")):
        with pytest.raises(InputError, match=cause):
            load_model().score(formats / name)
    monkeypatch.setitem(sys.modules, "mne", None)
    with pytest.raises(InputError, match=r"FIF files needs MNE.*pip install mne"):
        load_model().score(formats / "e_raw.fif")


def with_notes(path, **notes):
    records = [b"+%d\x14\x14\0" % second for second in range(600)]
    records[0] += b"".join(
        b"+%d\x14%s\x14\0" % (second, text.replace("_", " ").encode()) for text, second in notes.items()
    )
    return write_edf(path, channel(samples=noise(600)), annotations(records), kind="EDF+C", time="23.05.00")


@pytest.mark.parametrize(
    ("notes", "given", "minutes"),
    [
        ({"Lights_off": 60, "LIGHTS_ON": 540}, {}, 8),
        ({"Licht_aus": 60, "Light_sleep": 90, "Flights_on": 540}, {"lights_on": 300}, 4),
        ({"Lights_off": 60, "Lights_on": 540}, {"lights_off": 0}, 9),
        ({"Lights_on": 30, "Lights_out": 60}, {}, 9),
        ({"Lights_off": 9000}, {}, 10),
    ],
)
def test_annotated_lights_bound_the_statistics_unless_others_are_given(tmp_path, notes, given, minutes):
    night = load_model().score(with_notes(tmp_path / "a.edf", **notes), **given)
    assert night.statistics["time_in_bed_min"] == minutes


def test_a_hypnogram_may_give_the_lights(tmp_path):
    (tmp_path / "a.csv").write_text("time,duration,event\n23:05:00,600,N2\n23:07:00,0,Lights off@@EEG F4-A1\n")
    night = load_model().score(with_notes(tmp_path / "a.edf"), hypnogram=tmp_path / "a.csv")
    assert night.agreement["statistics"]["time_in_bed_min"] == 8


def test_four_digits_for_the_lights_are_called_ambiguous(tmp_path):
    with pytest.raises(InputError, match=r"2310 is ambiguous\. Give 23:10 .* or 2310s"):
        load_model().score(with_notes(tmp_path / "a.edf"), lights_off="2310")
    long = write_edf(tmp_path / "b.edf", channel(samples=noise(2400)), time="23.05.00")
    nights = [load_model().score(long, lights_off=moment) for moment in ("2310", "2310s", 2310, "1800")]
    assert ["ambiguous" in " ".join(night.warnings) for night in nights] == [True, False, False, False]
    assert nights[0].statistics == nights[1].statistics


@pytest.mark.parametrize(("rate", "kind"), [(256, "EDF+C"), (100, "EDF+D"), (125, "EDF+D")])
@pytest.mark.parametrize("name", ["sleepfc_lite", "sleepfcn"])
def test_working_in_blocks_changes_nothing(tmp_path, monkeypatch, rate, kind, name):
    signal = eeg(1200, rate) + sine(1200, rate, hz=0.2) + 150
    signal[100 * rate : 101 * rate] = 480
    records = [b"+%d\x14\x14\0" % (second + 45 * (second > 700 and kind == "EDF+D")) for second in range(1200)]
    path = write_edf(tmp_path / "a.edf", channel(samples=signal, rate=rate), annotations(records), kind=kind)
    settings, whole = pipeline.Preprocessing(**default_config(name).preprocessing), read_recording(path)
    expected, digest = pipeline.preprocess(whole, settings), whole.digest

    for module in (recording, dropouts, quality, resampling):
        monkeypatch.setattr(module, "BLOCK", 50_001)
    monkeypatch.setattr(pipeline, "_BLOCK_EPOCHS", 7)
    lazy = read_recording(path)
    found = pipeline.preprocess(lazy, settings)
    assert type(lazy.samples) is recording.LazySamples
    assert lazy.digest == digest
    assert "clipped" in found.flags
    assert_array_equal(found.flags, expected.flags)
    usable = found.flags != "gap"  # a gap is filled with a median, which blocks only estimate
    assert_allclose(found.epochs[usable], expected.epochs[usable], atol=1e-4 if kind == "EDF+C" else 0.02)


def test_a_lack_of_memory_gets_one_message_and_the_batch_goes_on(sleepfc, formats, tmp_path, monkeypatch):
    def score(model, path, score=Model.score, **options):
        return np.zeros(2**58) if path.name == "a.edf" else score(model, path, **options)

    monkeypatch.setattr(Model, "score", score)
    assert_refused(sleepfc("score", formats / "a.edf", "--out", tmp_path), "a.edf", "not enough memory")
    assert "Scored 4 of 5" in sleepfc("score", formats, "--out", tmp_path, "--formats=csv", "--jobs=1")[1]
