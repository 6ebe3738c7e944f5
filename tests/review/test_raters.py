"""Blind scoring, starting from a person's scoring, several raters, and events."""

import shutil

import mne
import pytest

from sleepfc_jax import load_model, read_hypnogram
from sleepfc_jax.formats.stored.reviewed_file import read_review
from sleepfc_jax.stages import N1, N3, REM, W, stage_codes
from tests.builders import annotations, channel, eeg, read_rows, reviewers, write_edf


def test_what_a_blind_page_receives_does_not_depend_on_the_model(sleepfc, tab, night, model, out):
    def received():
        page = tab(night, blind=True)
        return [page.get(f"0/{path}").data for path in ("night", "review", "spectrogram")]

    unscored = received()
    for name in (model, "starter"):
        assert sleepfc("score", night, "--model", name, "--out", out, "--formats=csv,json")[0] == 0
        assert received() == unscored
    page = tab(night, blind=True)
    assert page.change((1, None, N3)).json["queue"] == [0, *range(2, 120)]
    assert read_hypnogram(out / "a.reviewed.csv") == ["?", "N3", *"?" * 118]
    page.post("0/export")
    assert "The review was blind" in (out / "a.reviewed.html").read_text()


def test_a_review_is_blind_only_while_all_its_stages_were_given_blind(tab, night, out):
    tab(night, blind=True).change((1, None, N3), (2, None, N3))
    tab(night).change(("lights_off", None, 1))
    assert read_review(out / "a.reviewed.csv").is_blind
    tab(night).change((2, N3, W))
    assert [row["blind"] for row in read_rows(out / "a.reviewed.csv")[:4]] == ["", "yes", "", ""]
    assert "Give --rater" in tab(night, blind=True).get("0/night").text
    assert tab(night, blind=True, rater="b").get("0/review").json["reviewed"] == [None] * 120


def test_two_raters_keep_their_own_work_under_their_own_names(tab, night, out):
    for name, stage in (("Anna", N3), ("../=Béa", W), ("", REM)):
        assert tab(night, rater=name).change((1, None, stage), (f"event:{stage}:9:arousal", None, 1)).status_code == 200
    found = {read_review(path).rater: reviewers(path) for path in out.rglob("*.reviewed.csv")}
    assert found == {"Anna": {1: "N3"}, "../=Béa": {1: "W"}, "": {1: "REM"}}
    assert [len(read_rows(path)) for path in out.rglob("*.events.csv")] == [1, 1, 1]
    assert "it is the review of ../=Béa" in tab(night, rater=".._=Béa").get("0/night").text


@pytest.mark.parametrize("is_folder", [False, True])
def test_a_review_that_starts_from_a_scorer_is_all_peoples_work(sleepfc, tab, night, cohort, out, tmp_path, is_folder):
    (tmp_path / "theirs").mkdir()
    file = shutil.copy(cohort / "sim-002.txt", tmp_path / "theirs" / "a.txt")
    theirs = read_hypnogram(file)
    other = int(stage_codes(theirs)[7] + 1) % 5
    sleepfc("score", night, "--out", out, "--formats=csv,json")
    tab(night, start_from=file.parent if is_folder else file).change((7, None, other), (8, None, N1))

    page = tab(night)  # the review remembers what it started from
    assert page.get("0/night").json["base_stages"] == stage_codes(theirs).tolist()
    page.change((8, N1, None))
    saved = read_hypnogram(out / "a.reviewed.csv")
    assert [epoch for epoch in range(120) if saved[epoch] != theirs[epoch]] == [7]
    status, _, err = sleepfc("stats", out, "--out", tmp_path / "t")
    assert (status, "model-labelled" in err) == (0, False)
    assert float(read_rows(tmp_path / "t" / "nights.csv")[0]["N2_min"]) == saved.count("N2") / 2


def test_a_models_stages_are_no_start(sleepfc, night, out):
    load_model().score(night).save(out, formats=["csv"])
    status, _, err = sleepfc("review", night, "--out", out, "--start-from", out / "a.csv", "--no-browser")
    assert (status, "its stages are a model's" in err) == (2, True)


def test_events_are_saved_exported_and_never_taken_for_stages(sleepfc, tab, night, out, tmp_path):
    marks = ["unsure:4", "event:12500:3250:arousal", "event:60000:30000:artefact"]
    tab(night).change(*((mark, None, 1) for mark in [*marks, "event:1:1:arousal"]))
    page = tab(night)
    assert page.change(("event:1:1:arousal", 1, None)).json["marks"] == marks
    assert (out / "a.events.csv").read_text().startswith("onset_s,duration_s,event,")
    page.post("0/export")
    notes = [each for each in mne.read_annotations(out / "a.reviewed.edf") if "stage" not in each["description"]]
    assert [tuple(each.values())[:3] for each in notes] == [(12.5, 3.25, "EEG arousal"), (60, 30, "EEG artefact")]
    assert read_hypnogram(shutil.copy(out / "a.reviewed.edf", tmp_path / "b.edf")) == read_hypnogram(
        out / "a.reviewed.csv"
    )
    status, printed, err = sleepfc("stats", out, "--out", tmp_path / "t")
    assert (status, "1 of 1" in printed, "events" in err) == (0, True, False)


def test_another_programs_file_of_events_is_kept_and_stops_no_staging(tab, night, out):
    page = tab(night)
    (out / "a.events.csv").write_text("start,what\n1,apnoea\n")
    assert page.change(("event:0:9:arousal", None, 1)).status_code == 409
    assert page.change((1, None, W)).status_code == 200
    assert (out / "a.events.csv").read_text() == "start,what\n1,apnoea\n"


def test_a_recordings_own_events_are_shown_but_not_its_stages(tab, tmp_path):
    records = [b"+%d\x14\x14\0" % second for second in range(90)]
    records[0] += b"+0\x1530\x14Sleep stage 2\x14\0"
    records[1] += b"+40\x1512\x14Hypopnea\x14\0"
    path = write_edf(tmp_path / "a.edf", channel(samples=eeg(90)), annotations(records), kind="EDF+C")
    assert tab(path, blind=True).get("0/night").json["events"] == [[40, 12, "Hypopnea"]]
