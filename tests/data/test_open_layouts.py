import pytest

from sleepfc_jax.errors import InputError
from sleepfc_jax.simulator.cohort import write_cohort
from sleepfc_jax.stages import stage_names
from tests.builders import channel, eeg, write_edf
from tests.data.test_dataset import load

HMC_TABLE = """Date, Time, Recording onset, Duration, Annotation, Linked channel
01.01.01, 23.59.30, 0, 30, Sleep stage W,
02.01.01, 00.00.00, 30, 30, Sleep stage N1,
02.01.01, 00.00.03, 33.43, 0, Lights off, EEG F4-A1
02.01.01, 00.00.30, 60, 30, Sleep stage N2,
02.01.01, 00.01.00, 90, 30, Sleep stage N3,
02.01.01, 00.01.30, 120, 30, Sleep stage R,
02.01.01, 00.01.58, 148.74, 0, Lights on, EEG Fpz-Cz
"""


def write_leads(path, labels, seconds, **header):
    write_edf(path, *(channel(label, eeg(seconds, seed=i)) for i, label in enumerate(labels)), **header)


def test_ucds_1_is_rem_and_its_stages_start_with_the_recording(tmp_path):
    write_leads(tmp_path / "ucddb002.rec", ["Lefteye", "RightEye", "EMG", "C3A2", "C4A1", "ECG", "SpO2"], 317)
    write_leads(tmp_path / "ucddb002_lifecard.edf", ["chan 1"], 60)
    (tmp_path / "ucddb002_stage.txt").write_bytes(b"0\r\n1\r\n2\r\n3\r\n4\r\n5\r\n6\r\n7\r\n8\r\n0\r\n")
    dataset = load(tmp_path, layout="ucddb", extra_channels="all")
    [night] = dataset.nights
    assert stage_names(night.stages) == ["W", "REM", "N1", "N2", "N3", "N3", "?", "?", "?", "W"]
    assert ([lead.channel for lead in night.leads], dataset.warnings) == (["C4A1", "C3A2"], [])


def test_a_ucd_file_read_alone_asks_for_its_codes(sleepfc, tmp_path):
    (path := tmp_path / "ucddb002_stage.txt").write_text("0\n1\n2\n3\n")
    assert "--codes ucddb" in sleepfc("inspect", path)[1]
    assert "W, REM, N1, N2" in sleepfc("inspect", path, "--codes=ucddb")[1]


def test_hmcs_lights_are_not_stages(tmp_path):
    labels = ["EEG F4-M1", "EEG C4-M1", "EEG O2-M1", "EEG C3-M2", "EMG chin", "EOG E1-M2", "EOG E2-M2", "ECG"]
    write_leads(tmp_path / "SN015.edf", labels, 180, date="01.01.01", time="23.59.30")
    with pytest.raises(InputError, match=r"SN015_sleepscoring\.txt"):
        load(tmp_path, "hmc")
    (tmp_path / "SN015_sleepscoring.txt").write_text(HMC_TABLE)
    dataset = load(tmp_path, "hmc", extra_channels="all")
    [night] = dataset.nights
    assert (stage_names(night.stages), dataset.warnings) == (["W", "N1", "N2", "N3", "REM"], [])
    assert [lead.channel for lead in night.leads] == ["EEG C4-M1", "EEG F4-M1", "EEG O2-M1", "EEG C3-M2"]


def test_either_of_hmcs_hypnograms_is_enough(tmp_path):
    write_cohort(tmp_path, subjects=1, hours=0.5, seed=0, layout="hmc")
    from_table = load(tmp_path, "hmc")
    (tmp_path / "recordings" / "SN001_sleepscoring.txt").unlink()
    from_edf = load(tmp_path, "hmc")
    assert (from_edf.fingerprint, from_edf.warnings) == (from_table.fingerprint, [])


def test_an_unfinished_download_is_pointed_out(tmp_path):
    write_cohort(tmp_path, subjects=1, hours=0.05, seed=0, layout="ucddb")
    (tmp_path / "ucddb003.rec.part").write_bytes(b"0")
    assert "has not finished (ucddb003.rec.part)" in load(tmp_path, "ucddb").warnings[0]
