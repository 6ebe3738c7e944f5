"""The folders that labs have: BIDS, NSRR's, their own, and manifests."""

import gzip
import json

import pytest

from sleepfc_jax import load_config
from sleepfc_jax.data.dataset import load_dataset
from sleepfc_jax.errors import InputError
from sleepfc_jax.preprocessing.pipeline import Preprocessing
from sleepfc_jax.stages import stage_names
from tests.builders import channel, noise, write_edf, write_night

EVENTS = "onset\tduration\ttrial_type\n0\t30\t{}\n30\t30\t{}\n"
NSRR = (
    "<PSGAnnotation><ScoredEvents><ScoredEvent><EventType>Stages|Stages</EventType><EventConcept>{}</EventConcept>"
    "<Start>0</Start><Duration>60</Duration></ScoredEvent></ScoredEvents></PSGAnnotation>"
)


def load(folder, **data):
    config = load_config("custom:sleepfc", {"data": {"dir": folder, **data}})
    return load_dataset(config.data, Preprocessing(**config.preprocessing))


def build(folder, files):
    """A file with no text is a recording of one minute."""
    for seed, (name, text) in enumerate(files.items()):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if text is None:
            write_edf(folder / name, channel(samples=noise(seed=seed)))
        else:
            (folder / name).write_text(text)
    return folder


def found(dataset):
    return [(night.subject, " ".join(stage_names(night.stages))) for night in dataset.nights]


def test_bids_works_as_it_is(tmp_path):
    build(
        tmp_path,
        {
            "dataset_description.json": "{}",
            "task-sleep_events.json": json.dumps({"trial_type": {"Levels": {"1": "Wake", "2": "REM"}}}),
            "sub-01/ses-1/eeg/sub-01_ses-1_task-sleep_eeg.edf": None,
            "sub-01/ses-1/eeg/sub-01_ses-1_task-sleep_eeg.json": '{"TaskName": "sleep"}',
            "sub-01/ses-1/eeg/sub-01_ses-1_task-sleep_channels.tsv": "name\ttype\nC4\tEEG\n",
            "sub-01/ses-1/eeg/sub-01_ses-1_task-sleep_events.tsv": EVENTS.format(1, 2),
            "sub-01/ses-2/eeg/sub-01_ses-2_task-sleep_acq-PSG_eeg.edf": None,
            "sub-01/ses-2/eeg/sub-01_ses-2_task-sleep_acq-PSG_events.tsv": EVENTS.format("Start", "End"),
            "sub-01/ses-2/eeg/sub-01_ses-2_task-sleep_acq-scoring_events.tsv": EVENTS.format("N2", "N3"),
            "sub-02/eeg/sub-02_task-sleep_acq-a_eeg.edf": None,
            "sub-02/eeg/sub-02_task-sleep_acq-a_events.tsv": EVENTS.format("N1", "N1"),
            "sub-02/eeg/sub-02_task-sleep_acq-b_eeg.edf": None,
            "sub-02/eeg/sub-02_task-sleep_acq-b_events.tsv": EVENTS.format("N1", "N2"),
            "sub-02/eeg/sub-02_task-oddball_eeg.edf": None,
            "derivatives/clean/sub-02_task-sleep_eeg.edf": None,
        },
    )
    dataset = load(tmp_path)
    assert found(dataset) == [("sub-01", "W REM"), ("sub-01", "N2 N3"), ("sub-02", "N1 N1"), ("sub-02", "N1 N2")]
    [warning] = dataset.warnings
    assert "left out" in warning
    assert "oddball" in warning
    assert "derivatives/clean" in warning
    assert load(tmp_path, subject_pattern=r"task-(\w+?)_").subjects == ["sleep"]

    (tmp_path / "task-sleep_events.json").write_text(json.dumps({"trial_type": {"Levels": {"1": "N3", "2": "N2"}}}))
    assert found(load(tmp_path))[0] == ("sub-01", "N3 N2")  # the cache notices a changed sidecar


def test_names_that_only_resemble_bids_are_different_people(tmp_path):
    names = ["sub-PD_01", "sub-PD_02", "sub-study/a", "sub-study/b", "sub-7/first", "sub-7/second"]
    build(tmp_path, {f"{name}{suffix}": text for name in names for suffix, text in ((".edf", None), (".txt", "W\nW"))})
    assert load(tmp_path).subjects == ["sub-7", *names[:4]]


def test_nsrr_pairs_across_folders_and_joins_a_persons_visits(tmp_path):
    files = {}
    for visit, stage in (("baseline", "Wake|0"), ("followup", "REM sleep|5")):
        files[f"edfs/{visit}/chat-{visit}-300002.edf"] = None
        files[f"annotations-events-nsrr/{visit}/chat-{visit}-300002-nsrr.xml"] = NSRR.format(stage)
        files[f"annotations-events-profusion/{visit}/chat-{visit}-300002-profusion.xml"] = "<a/>"
    assert found(load(build(tmp_path, files))) == [("chat-300002", "W W"), ("chat-300002", "REM REM")]


def test_hypnograms_in_another_folder_are_used_only_if_it_is_named_and_never_by_a_shared_name(tmp_path):
    files = {"edf/x/night.edf": None, "edf/y/night.edf": None, "edf/p3_PSG.edf": None}
    files |= {"scores/x/night.txt": "W\nW", "scores/y/night.txt": "N1\nN1", "scores/more/p3_stages.csv": "N2\nN2"}
    build(tmp_path, files)
    with pytest.raises(InputError, match=r"no hypnogram.*data\.hypnogram_dir"):
        load(tmp_path)
    expected = [("p3_PSG", "N2 N2"), ("x/night", "W W"), ("y/night", "N1 N1")]
    assert found(load(tmp_path / "edf", hypnogram_dir=tmp_path / "scores")) == expected
    (tmp_path / "scores" / "y" / "night.txt").rename(tmp_path / "scores" / "night.txt")
    with pytest.raises(InputError, match=r"y/night\.edf: it has no hypnogram"):
        load(tmp_path / "edf", hypnogram_dir=tmp_path / "scores")


def test_no_recording_is_passed_over_without_a_word(tmp_path, sleepfc):
    build(tmp_path, {"a.edf": None, "a.txt": "W\nW", "b.edf": None, "c.gdf": "x", "photo.png": "x"})
    build(tmp_path, {"b.mff/signal1.bin": "x", "b.mff/info.xml": "x"})
    (tmp_path / "a.edf.gz").write_bytes(gzip.compress((tmp_path / "a.edf").read_bytes()))
    (tmp_path / "d.unheard").write_bytes(bytes(1_100_000))
    (tmp_path / "manifest.csv").write_text("recording,hypnogram,subject\na.edf,a.txt,p")
    unlisted, unreadable = load(tmp_path).warnings
    assert (unlisted[-5:], unreadable[-23:]) == ("b.edf", "b.mff, c.gdf, d.unheard")
    assert "c.gdf, d.unheard" in sleepfc("score", tmp_path, "--out", tmp_path / "out", "--formats=csv")[2]


def test_a_manifest_places_the_parts_of_a_night(tmp_path):
    manifest = "recording,hypnogram,subject,hypnogram_shift\n1.edf,n.txt,p,0\n2.edf,n.txt,p,-60"
    dataset = load(build(tmp_path, {"1.edf": None, "2.edf": None, "n.txt": "W\nN1\nN2\nN3", "manifest.csv": manifest}))
    assert (found(dataset), dataset.warnings) == ([("p", "W N1"), ("p", "N2 N3")], [])


def test_a_manifests_encoding_never_garbles_a_name_in_silence(tmp_path):
    write_night(tmp_path, "a")

    def with_subject(name, encoding):
        (tmp_path / "manifest.csv").write_text(f"recording,hypnogram,subject\na.edf,a.txt,{name}", encoding, "replace")
        return load(tmp_path)

    assert [with_subject("Иван", encoding).warnings for encoding in ("utf-8", "utf-16")] == [[], []]
    assert "not in UTF-8" in with_subject("Иван", "cp1251").warnings[0]
    with pytest.raises(InputError, match="lost in its encoding"):
        with_subject("Иван", "cp1252")


def test_a_guessed_lead_and_a_doubtful_alignment_are_among_the_datasets_warnings(tmp_path):
    write_edf(tmp_path / "a.edf", channel("EEG1", noise()), channel("EEG2", noise(seed=1)))
    (tmp_path / "a.csv").write_text("onset,duration,stage\n0,600,N2")
    guess, parts = load(tmp_path).warnings
    assert "a guess" in guess
    assert "may be in parts" in parts
