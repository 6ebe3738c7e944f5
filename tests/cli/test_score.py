import json
import shutil
import subprocess
import sys

import mne
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import cohen_kappa_score

from tests.builders import assert_refused, channel, noise, read_rows, write_edf, write_night


@pytest.fixture
def score(sleepfc, model, tmp_path):
    return lambda *words: sleepfc("score", "--model", model, "--out", tmp_path / "out", *words)


def test_the_five_outputs_agree_with_each_other(score, sleepfc, cohort, tmp_path):
    status, out, _ = score(cohort / "sim-002.edf", "--hypnogram", cohort / "sim-002.txt")
    folder = tmp_path / "out"
    rows, record = read_rows(folder / "sim-002.csv"), json.loads((folder / "sim-002.json").read_text())
    stages = [row["stage"] for row in rows]
    assert status == 0
    assert "(simulated)" in out
    assert ",".join(rows[0]) == "epoch,onset_s,stage,confidence,p_W,p_N1,p_N2,p_N3,p_REM,flag,lead"
    assert all(row["confidence"] == row[f"p_{row['stage']}"] for row in rows)
    kappa = cohen_kappa_score((cohort / "sim-002.txt").read_text().split(), stages)
    assert record["agreement"]["kappa"] == pytest.approx(kappa)
    assert f"{kappa:.3f}" in (folder / "sim-002.html").read_text()
    [summary] = read_rows(folder / "summary.csv")
    assert float(summary["total_sleep_min"]) == record["statistics"]["total_sleep_min"] == (120 - stages.count("W")) / 2

    for name in ("sim-002.csv", "sim-002-hypnogram.edf"):
        read_back = json.loads(sleepfc("inspect", folder / name, "--json")[1])
        assert read_back["stages"] == stages
        assert "a model's" in read_back["warnings"][0]

    pyedflib = pytest.importorskip("pyedflib")
    expected = [f"Sleep stage {stage.replace('REM', 'R')}" for stage in stages]
    by_mne = mne.read_annotations(folder / "sim-002-hypnogram.edf")
    with pyedflib.EdfReader(str(folder / "sim-002-hypnogram.edf")) as file:
        for _, durations, texts in (file.readAnnotations(), (by_mne.onset, by_mne.duration, by_mne.description)):
            assert np.repeat(texts, (durations / 30).astype(int)).tolist() == expected


def test_no_output_carries_the_patient_and_names_stay_text(score, tmp_path):
    path = tmp_path / "=1+1<script>.edf"
    write_edf(
        path, channel("=1+1<script>", noise(120)), patient="MRN4711 F 02-MAY-1951 Roe", recording="Startdate X MRN4711"
    )
    assert score(path, "--channel=#1")[0] == 0
    outputs = {file.name: file.read_bytes() for file in (tmp_path / "out").iterdir()}
    assert len(outputs) == 5
    assert not any(b"MRN4711" in content or b"02-MAY-1951" in content for content in outputs.values())
    assert b"<script" not in outputs["=1+1<script>.html"]
    [summary] = read_rows(tmp_path / "out" / "summary.csv")
    assert summary["channel"] == summary["output"] == "'=1+1<script>"


def test_a_flat_night_has_no_stages_and_no_figures(score, tmp_path):
    assert score(write_edf(tmp_path / "a.edf", channel(samples=np.zeros(9000))))[0] == 0
    assert {(row["stage"], row["flag"], row["p_W"]) for row in read_rows(tmp_path / "out" / "a.csv")} == {
        ("?", "flat", "")
    }
    assert read_rows(tmp_path / "out" / "summary.csv")[0]["rem_latency_min"] == ""


def test_a_batch_goes_on_past_a_bad_file_and_keeps_like_names_apart(score, tmp_path):
    for seed, name in enumerate(("x/night", "y/Night", "summary")):
        write_night(tmp_path / "in", name, seed=seed)
    (tmp_path / "in" / "bad.edf").write_text("no")
    status, _, err = score(tmp_path / "in", "--formats=csv")
    assert status == 1
    assert "bad.edf: this is not an EDF" in err
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "x-night.csv",
        "y-Night.csv",
        "summary-2.csv",
        "summary.csv",
    }
    assert [bool(row["error"]) for row in read_rows(tmp_path / "out" / "summary.csv")] == [True, False, False, False]


def test_scoring_again_replaces_only_the_same_nights_results(score, tmp_path):
    first, second = write_night(tmp_path / "x", "a"), write_night(tmp_path / "y", "a", seed=1)
    for path in (first, first, second):
        assert score(path, "--formats=json")[0] == 0
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"a.json", "a-2.json", "summary.csv"}


def test_the_summary_keeps_other_nights_and_loads_as_numbers(score, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "summary.csv").write_text(
        "recording,output,rem_latency_min,kappa,warnings,error\nold.edf,old,not available,-0.1,,\n"
    )
    first, second = write_night(tmp_path, "a"), write_night(tmp_path, "b", seed=1)
    for path in (first, second, first):
        assert score(path, "--formats=csv")[0] == 0
    table = pd.read_csv(tmp_path / "out" / "summary.csv")
    assert table["output"].tolist() == ["old", "b", "a"]
    assert (table["kappa"][0], table["rem_latency_min"].dtype, table["total_sleep_min"].dtype) == (-0.1, float, float)


def test_a_manifest_gives_each_night_its_lights_and_a_shared_warning_is_printed_once(score, tmp_path):
    for seed, name in enumerate("ab"):
        write_night(tmp_path, name, seed=seed)
    (tmp_path / "nights.csv").write_text("recording,hypnogram,lights-off\na.edf,a.txt,22:31\nb.edf,,\n")
    status, _, err = score(tmp_path / "nights.csv", "--formats=json")
    rows = read_rows(tmp_path / "out" / "summary.csv")
    assert (status, [(row["time_in_bed_min"], bool(row["accuracy"])) for row in rows]) == (
        0,
        [("1.0", True), ("2.0", False)],
    )
    assert err.count("never seen a real night") == 1


def test_scoring_into_a_dataset_changes_neither_its_files_nor_its_labels(score, sleepfc, tmp_path):
    out = tmp_path / "out"
    write_night(out, "a", ["N3"] * 4).with_suffix(".txt").rename(out / "a.csv")
    write_night(out, "b", ["N3"] * 4, seed=1)
    shutil.copy(out / "a.csv", out / "summary.csv")
    before = {path: path.read_bytes() for path in out.iterdir()}
    assert score(out, "--formats=csv,edf")[0] == 0
    assert {path: path.read_bytes() for path in before} == before
    dataset = json.loads(sleepfc("inspect", "--config=custom", f"--config.data.dir={out}", "--json")[1])
    assert (dataset["recordings"], dataset["counts"]["N3"]) == (2, 8)


def test_bad_input_gets_one_message(score, sleepfc, cohort, tmp_path):
    night = cohort / "sim-001.edf"
    assert_refused(score(tmp_path / "absent.edf"), "absent.edf", "no such file")
    assert_refused(score(tmp_path), "no recordings")
    assert_refused(score(night, "--channel=Cz"), "'EEG C4-M1'")
    assert_refused(score(night, "--formats=pdf"), "pdf")
    assert_refused(score(night, "--jobs=0"), "--jobs", "at least 1")
    assert_refused(score(night, "--backend=torch"), "--backend", "jax")
    assert_refused(score(cohort, "--hypnogram", cohort / "sim-001.txt"), "one recording")
    assert_refused(score(night, "--model", night), "not a readable .npz")
    assert not (tmp_path / "out").exists()
    (tmp_path / "out").touch()
    assert_refused(score(night), str(tmp_path / "out"))


@pytest.mark.parametrize(
    ("words", "unloaded"),
    [
        (["--help"], {"jax", "numpy"}),
        (["score", "--formats=csv"], {"jax", "matplotlib", "scipy"}),
        (["score"], {"jax", "scipy"}),
    ],
)
def test_commands_load_only_what_they_need(model, cohort, tmp_path, words, unloaded):
    command = [sys.executable, "-X", "importtime", "-m", "sleepfc_jax", *words, cohort / "sim-001.edf"]
    done = subprocess.run([*command, "--model", model, "--out", tmp_path], capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in loaded
    assert not loaded & unloaded


def test_inspect_describes_recordings_models_and_datasets(sleepfc, model, tiny, tmp_path):
    def inspect(*words):
        assert sleepfc("inspect", *words)[0] == 0
        return json.loads(sleepfc("inspect", *words, "--json")[1])

    recording = inspect(write_edf(tmp_path / "a.edf", channel(unit="mV", physical=("-0.5", "0.5"))))
    assert (recording["duration_s"], recording["start_time"]) == (60, "22:30:00")
    assert recording["channels"] == [
        {"label": "EEG C4-M1", "rate_hz": 100, "unit": "uV", "rms": pytest.approx(70.71, abs=0.01)}
    ]
    assert inspect(model)["architecture"]["name"] == "sleepfc_lite"
    dataset = inspect(*tiny)
    assert (dataset["subjects"], dataset["epochs"], sum(dataset["counts"].values())) == (5, 600, 600)


def test_inspect_shows_a_hypnogram_as_it_lines_up_with_its_recording(sleepfc, tmp_path):
    recording = write_edf(tmp_path / "a.edf", channel("ECG", noise(120)))
    (tmp_path / "a.csv").write_text("time,duration,stage\n22:31:00,30,N1\n22:31:30,330,N2\n")
    result = json.loads(sleepfc("inspect", tmp_path / "a.csv", "--recording", recording, "--json")[1])
    assert (result["stages"], result["scored_outside_min"], result["unscored_share"]) == (
        ["?", "?", "N1", "N2"],
        5,
        0.5,
    )
    assert "5.0 of its 6.0 scored minutes lie outside" in result["warnings"][0]
    assert_refused(sleepfc("inspect", tmp_path / "a.csv", "--time-zone=Mars"), "--time-zone", "Europe/Berlin")
    assert_refused(sleepfc("inspect", tmp_path / "a.csv", "--epoch-seconds=0"), "--epoch-seconds")
