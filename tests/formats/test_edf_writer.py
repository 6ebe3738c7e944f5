import datetime as dt
import importlib.util

import mne
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sleepfc_jax.formats.recordings.annotations import Annotation
from sleepfc_jax.formats.recordings.edf import read_recording
from sleepfc_jax.formats.recordings.edf_header import SIMULATOR
from sleepfc_jax.formats.recordings.edf_writer import write_annotations, write_signals
from sleepfc_jax.formats.stored.night_files import SCORER, is_model_output
from tests.builders import noise

START = dt.datetime(2001, 2, 3, 22, 30, 5)


@pytest.fixture(params=["pyedflib", "edfio"], autouse=True)
def library(request, monkeypatch):
    pytest.importorskip(request.param)
    if request.param == "edfio":
        find_spec = importlib.util.find_spec
        monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "pyedflib" else find_spec(name))


def test_either_library_stores_the_same_samples(tmp_path):
    samples = np.r_[[0.03, -0.03, 100, 900, -900], noise()[5:]]
    write_signals(tmp_path / "é.edf", {"EEG C4-M1": samples}, rate_hz=100, start=START, equipment=SIMULATOR)
    raw, ours = mne.io.read_raw_edf(tmp_path / "é.edf", verbose="error"), read_recording(tmp_path / "é.edf")
    steps = np.round(raw.get_data()[0] * 1e6 * 32767 / 800)
    assert list(steps[:5]) == [1, -1, 4095, 32767, -32767]
    assert_array_equal(steps[5:], np.trunc(samples[5:] * 32767 / 800))
    assert raw.info["meas_date"].replace(tzinfo=None) == START
    assert ours.simulated
    assert ours.channel == "EEG C4-M1"


def test_either_library_writes_annotations_that_mne_reads_and_we_recognise(tmp_path):
    bouts = [Annotation(90 * i, 90, f"Sleep stage {'W?R'[i % 3]}") for i in range(500)]
    write_annotations(tmp_path / "a.edf", bouts, start=START, equipment=SCORER)
    found = mne.read_annotations(tmp_path / "a.edf")
    assert list(zip(found.onset, found.duration, found.description, strict=True)) == bouts
    assert is_model_output(tmp_path / "a.edf")
