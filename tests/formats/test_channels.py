import pytest

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.recordings.channels import choose_lead, find_channel, pick_lead


@pytest.mark.parametrize("label", ["EEG C4-M1", "C4:A1", "c4a1", "C4-A1", "EEG C4_M1", "C4 - M1"])
def test_one_lead_has_many_spellings(label):
    assert find_channel("f", ["C3-A2", "C4-A2", label], "C4-M1").channels == [2]


def test_an_exact_name_goes_before_a_spelling_and_a_stored_lead_before_a_derived_one():
    assert find_channel("f", ["C4-M1", "C4-A1"], "C4-A1").channels == [1]
    assert find_channel("f", ["C4", "M1", "C4:A1"], "C4-M1").channels == [2]
    assert find_channel("f", ["EEG(sec)", "EEG 2", "EEG"], "EEG").channels == [2]


def test_electrodes_are_subtracted_only_against_one_reference():
    assert find_channel("f", ["M1-Cz", "C4-Cz"], "C4-A1").channels == [1, 0]
    with pytest.raises(InputError, match=r"no channel 'C4-A1'.*#1 'M1-Fz', #2 'C4-Cz'"):
        find_channel("f", ["M1-Fz", "C4-Cz"], "C4-A1")


def test_a_name_that_fits_two_channels_needs_a_number():
    with pytest.raises(InputError, match="more than one"):
        find_channel("f", ["EEG C4-M1", "EEG C4-M1"], "C4-M1")
    assert find_channel("f", ["EEG C4-M1", "EEG C4-M1"], "#2").channels == [1]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["ECG", "EOG E1-M2", "O1-M2", "F4-M1", "C3-M2"], 4),
        (["EEG Pz-Oz", "EEG Fpz-Cz"], 1),
        (["EEG(sec)", "EOG(L)", "EEG"], 2),
        (["PO2", "P1", "EEG E1M2", "EEG Chin1-Chin2", "EEG 3"], 4),
        (["O1-CLE", "C4-CLE"], 1),
        (["O2-A1", "C4-A1A2"], 1),
        (["EEG ECG", "A1", "EEG O2"], 2),
        (["EEG Fp1-LER", "EEG F4-LER", "EEG C4-LER", "EEG A2-LER"], 2),
        (["O2 Sat", "PSG_F3", "POL C3 filtered", "C4 Imp"], 2),
        (["Fp1-X9", "C4-X9", "C4-M1"], 2),
        (["C4-P4", "C4-AVG", "C3-M2"], 2),
        (["C4-P4", "F4-M1"], 1),
        (["F4-M1", "C4-AVG"], 1),
        (["1-A1", "1-B1", "1-B2", "1-C4", "Fz"], 4),
        (["A1", "B1", "B2", "C4", "Cz"], 4),
    ],
)
def test_the_best_eeg_is_taken_where_none_is_named(labels, expected):
    assert find_channel("f", labels, choose_lead("f", labels)).channel == expected


def test_the_models_own_lead_goes_first_and_an_ecg_or_eog_is_never_taken():
    assert choose_lead("f", ["C4-M1", "EEG Fpz-Cz"], prefer="Fpz-Cz") == "Fpz-Cz"
    with pytest.raises(InputError, match="--channel"):
        choose_lead("f", ["ECG", "EEG EOG1", "E1-M2", "LOC-A2", "M1", "O2"])


def test_the_models_electrode_goes_before_the_usual_order():
    assert choose_lead("f", ["C4-LER", "Fpz-LER"], prefer="EEG Fpz-Cz") == "Fpz-LER"
    assert find_channel("f", ["EEG C3-LER", "EEG C4-LER"], "C4").channels == [1]


def test_a_caps_sockets_are_not_electrodes_but_can_be_named():
    sockets = [f"{bank}{number}" for bank in "ABC" for number in range(1, 6)]
    with pytest.raises(InputError, match=r"sockets.*--channel"):
        choose_lead("f", sockets, prefer="C4-M1")
    with pytest.raises(InputError, match="no channel 'C4-M1'"):
        find_channel("f", sockets, "C4-M1")
    assert find_channel("f", sockets, "B2-A5").channels == [6, 4]


@pytest.mark.parametrize(
    ("labels", "channel", "prefer", "is_guess"),
    [
        (["EEG1", "EEG2"], None, None, True),
        (["EEG1", "EEG2"], "EEG2", None, False),
        (["EEG1", "EEG2"], None, "EEG2", False),
        (["EEG", "ECG"], None, None, False),
        (["EEG1", "C3-M2"], None, None, False),
    ],
)
def test_a_choice_among_unnamed_leads_is_called_a_guess(labels, channel, prefer, is_guess):
    assert ["guess" in warning for warning in pick_lead("f", labels, labels, channel, prefer)[1]] == [True] * is_guess
