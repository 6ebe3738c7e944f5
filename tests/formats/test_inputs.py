"""Which channels a model's inputs come from."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.recordings.input_channels import as_recording, channels_of, find_others, with_labels
from sleepfc_jax.formats.recordings.inputs import Input, Inputs
from sleepfc_jax.formats.recordings.opening import Channel
from tests.builders import channel, sine, write_edf


def chosen(labels, inputs="eeg,eog,eog,emg", lead="C4-M1"):
    channels = [Channel(label, 100, np.zeros(1), True) for label in labels.split(",")]
    inputs = Inputs.parse(inputs) if isinstance(inputs, str) else inputs
    return ",".join(each.label if each else "none" for each in find_others(channels, inputs, lead))


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ("EEG Fpz-Cz,EEG Pz-Oz,EOG horizontal,Resp oro-nasal,EMG submental", "EOG horizontal,none,EMG submental"),
        ("LOC-A2,ROC-A1,F3-A2,C4-A1,X1,X2,X3,X4,DC3,SaO2", "LOC-A2,ROC-A1,X1"),
        ("E1-M2,E2-M1,C4-M1,X1,X2", "E1-M2,E2-M1,X1"),
        ("ROC,LOC,A1,A2,C4,X1", "LOC-A2,ROC-A2,X1"),
        ("SaO2,EEG(sec),ECG,EMG,EOG(R),EOG(L),EEG,THOR RES", "EOG(L),EOG(R),EMG"),
        ("EEG C4-M1,EMG chin,EOG E2-M2,EOG E1-M2,ECG", "EOG E1-M2,EOG E2-M2,EMG chin"),
        ("RightEye,Lefteye,Left leg,EMG,C4A1", "Lefteye,RightEye,EMG"),
        ("EEG C4,EOG EOG2,EOG EOG1,EMG EMG1,EMG EMG2", "EOG EOG1,EOG EOG2,EMG EMG1-EMG EMG2"),
        ("C4-Ref,M1-Ref,M2-Ref,E2-Ref,E1-Ref,Chin1-Ref,Chin2-Ref", "E1-Ref-M2-Ref,E2-Ref-M2-Ref,Chin1-Ref-Chin2-Ref"),
        ("C4,M1,EMG Tib L,EMG LAT,Chin1-Chin2,Chin1-Chin3,E1 Imp", "none,none,Chin1-Chin2"),
        ("C4-M1,EMG,EMG Kinn,EOGr:M1,EOGl:M2", "EOGl:M2,EOGr:M1,EMG Kinn"),
        ("C4,M1,Chin,EMG1,EMG2", "none,none,Chin"),
        ("C4,M1,EMG Left,EMG Right", "none,none,EMG Left"),
        ("C4-M1,O2,Chin1,Chin2", "none,none,Chin1"),
        ("C4,M1,Chin 1-Chin 2,Chin 2-Chin 3", "none,none,Chin 1-Chin 2"),
        ("C4,EMG1,ChinL,ChinR,EMG Snore", "none,none,ChinL-ChinR"),
        ("C4,A1,L Chin,R Chin,Leg L", "none,none,L Chin-R Chin"),
        ("C4,M1,E-1,E-2,M2,Lchin,Rchin,Cchin", "E-1-M2,E-2-M2,Lchin-Rchin"),
        ("C4,A1,EMG/L,EMG/R,Leg/L", "none,none,EMG/L-EMG/R"),
        ("C4,M1,Chin,Chin2", "none,none,Chin-Chin2"),
        ("C4,A1,EMG+,EMG-", "none,none,EMG+-EMG-"),
        ("C4-Fpz,M1-Fpz,Chin1-Fpz,Chin2-Fpz", "none,none,Chin1-Fpz-Chin2-Fpz"),
        ("C4-M1,EMG EDB,EMG-L,EMG", "none,none,EMG"),
        ("C4-M1,EMG LTA,EMG Limb R,EMG Deltoid,EMG Pierna", "none,none,none"),
        ("C4-M1,EMG,EMG kin", "none,none,EMG kin"),
        ("E1-M2,E1-M1,E2-M2,E2-M1", "E1-M2,E2-M2,none"),
        ("EOG1:A2,EOG2:A1,EOG1,EOG2,A1,A2", "EOG1:A2,EOG2:A1,none"),
        ("E2-M2", "none,E2-M2,none"),
        ("EOG,EOG", "EOG,EOG #2,none"),
        ("C4-M1,X1,Machine flow,EMG masseter,Location", "none,none,none"),
    ],
)
def test_kinds_are_found_under_their_usual_labels(labels, expected):
    assert chosen(labels) == expected


def test_a_label_is_found_in_any_spelling_and_no_channel_is_used_twice():
    assert chosen("EOG E2-M1,EOG E1-M2,X5", "C4-A1,eog,LOC-A2,emg=#3") == "EOG E2-M1,EOG E1-M2,X5"
    assert chosen("E1,E2,M2", "eeg,LOC-A2,ROC-A1") == "E1-M2,none"
    assert chosen("O2-M1,C3-M2,EEG C4-A1", "eeg,eeg,eeg,eeg") == "C3-M2,O2-M1,none"


def test_a_model_prefers_its_own_lead_and_does_with_another():
    inputs = Inputs((Input("eeg"), Input("eog", prefer=("ROC-A1",))))
    assert [chosen(labels, inputs) for labels in ("E1-M2,E2-M1", "EOG(L)")] == ["E2-M1", "EOG(L)"]
    assert chosen("EOG(L),EOG(R)", inputs) == "EOG(R)"
    inputs = Inputs((Input("eeg"), Input("emg", prefer=("X1",))))
    assert [chosen(labels, inputs) for labels in ("X1,Chin", "X1")] == ["Chin", "X1"]


@pytest.mark.parametrize("named", ["ROC-A1", "LOC-A2", "ROC-A1,LOC-A2", "E1-M2,E2-M1"])
def test_a_named_eye_takes_its_own_sides_place(named):
    inputs = Inputs((Input("eeg"), Input("eog", prefer=("E1-M2",)), Input("eog", prefer=("E2-M2",))))
    inputs = with_labels(inputs, [Input("eog", label) for label in named.split(",")])
    assert chosen("ROC-A1,LOC-A2", inputs) == "LOC-A2,ROC-A1"


@pytest.mark.parametrize("inputs", ["eeg,C4-A1", "eeg,LOC-A2,E1-M2"])
def test_one_channel_cannot_be_named_as_two_inputs(inputs):
    with pytest.raises(InputError, match="two of the model's inputs"):
        chosen("C4-M1,E1-M2", inputs)


@pytest.mark.parametrize(
    ("text", "words"), [("eog,emg", "no EEG"), ("eeg,X5", "emg=X5"), ("eeg,,emg", "''"), ("C3,c3", "twice")]
)
def test_bad_inputs_are_refused(text, words):
    with pytest.raises(InputError, match=words):
        Inputs.parse(text)


def test_a_derived_lead_has_the_difference_in_the_unit_that_the_user_gives(tmp_path):
    eye, common = sine(hz=1), sine(hz=7)
    stored = {"C4": common, "E1": eye + common, "M2": common}
    path = write_edf(tmp_path / "a.edf", *(channel(label, own, unit="V") for label, own in stored.items()))
    [found] = find_others(channels_of(path), Inputs.parse("eeg,eog"), "C4", "uV")
    assert_allclose(found.samples[:], eye, atol=0.05)


@pytest.mark.parametrize(("eye_hz", "mastoid_hz"), [(100, 256), (200, 100), (128, 512)])
def test_an_eye_is_referred_to_a_mastoid_that_has_another_rate(eye_hz, mastoid_hz):
    def wave(hz, rate_hz):
        return (50 * np.sin(2 * np.pi * hz * np.arange(60 * rate_hz) / rate_hz)).astype(np.float32)

    eye = Channel("E1", eye_hz, wave(1, eye_hz) + wave(7, eye_hz), True)
    mastoid = Channel("M2", mastoid_hz, wave(7, mastoid_hz) - 20_000, True)
    mastoid.samples[50 * mastoid_hz : 52 * mastoid_hz] = np.nan
    [found] = find_others([eye, mastoid], Inputs.parse("eeg,eog"), "C4-M2")
    assert (found.label, len(found.samples[:])) == ("E1-M2", 60 * eye_hz)
    for part in (slice(eye_hz, 49 * eye_hz), slice(1237, 1301)):
        assert_allclose(found.samples[part] - 20_000, wave(1, eye_hz)[part], atol=0.2)
    assert np.isnan(found.samples[:]).mean() == pytest.approx(2 / 60, abs=0.01)


def test_a_raws_types_count_and_its_bad_channels_do_not():
    info = mne.create_info(["C4-M1", "E1-M2", "aux 1", "aux 2"], 100, ["eeg", "eog", "emg", "eog"])
    info["bads"] = ["E1-M2"]
    channels = channels_of(mne.io.RawArray(np.zeros((4, 10)), info, verbose="error"))
    assert [each.label for each in find_others(channels, Inputs.parse("eeg,eog,emg"), "C4-M1")] == ["aux 2", "aux 1"]


@pytest.mark.parametrize("seconds", [59, 91])
def test_a_channel_that_ends_a_little_early_or_late_gets_the_main_leads_epochs(seconds):
    recording = as_recording(Channel("EMG", 1, np.arange(seconds, dtype=np.float32), True), "", 2)
    assert recording.samples.tolist() == [*range(59), min(59, seconds - 1)]
