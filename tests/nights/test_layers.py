"""A reviewer's epochs lie over a scorer's hypnogram, and that over the current model's stages."""

import json
import re
from pathlib import Path

import pytest

from tests.builders import annotations, assert_refused, channel, noise, write_edf
from tests.nights.lab import HEADINGS, epochs_by_stage


def counts(lab, *flags):
    return {stage: count for stage, count in lab.inspect(*flags)["counts"].items() if count}


@pytest.mark.parametrize(
    ("checked", "expected", "file"), [((), {"N2": 4}, "a.txt"), ((1,), {"N2": 3, "REM": 1}, "a.reviewed.csv")]
)
def test_a_scorers_stages_stand_wherever_no_reviewer_has_checked(lab, checked, expected, file):
    lab.record("nights/a.edf", 0)
    Path("nights/a.txt").write_text("N2\n" * 4)
    lab.review("nights/a.reviewed.csv", "W REM W W", checked)
    assert counts(lab) == counts(lab, "--config.data.reviewed_only") == expected
    for words in (["nights"], ["nights/a.txt"], ["nights/a.reviewed.csv"], sorted(Path("nights").iterdir())):
        [row], err = lab.stats(*words)
        assert (epochs_by_stage(row), row["file"], row["reviewed_share"]) == (expected, file, "")
        assert "model-labelled" not in err


@pytest.mark.parametrize("scorer", ["a_stages.txt", "a.edf"])
def test_a_models_results_never_displace_a_scorers_stages(lab, scorer):
    notes = [b"+%d\x14\x14\0" % second for second in range(120)]
    notes[0] += b"+0\x15120\x14Sleep stage N3\x14\0" * (scorer == "a.edf")
    write_edf(Path("nights/a.edf"), channel(samples=noise(120)), annotations(notes), kind="EDF+C")
    if scorer != "a.edf":
        Path("nights", scorer).write_text("N3\n" * 4)
    assert lab.sleepfc("score", "nights", "--out=nights", "--formats=csv,json")[0] == 0
    lab.rewrite("nights/a.csv", "W W W W")
    assert counts(lab) == epochs_by_stage(lab.stats("nights")[0][0]) == {"N3": 4}


def test_a_better_model_lies_under_the_reviewers_epochs(lab):
    lab.record("nights/a.edf", 0)
    lab.score("nights")
    lab.review(
        "scored/a.reviewed.csv", "N1 REM N1 N1", [1], json.loads(Path("scored/a.json").read_text())["recording_id"]
    )
    for stage in ("N2", "N3"):  # the cache must notice the second model too
        lab.rewrite("scored/a.csv", f"{stage} " * 4)
        [row], _ = lab.stats("scored")
        assert epochs_by_stage(row) == counts(lab, "--config.data.hypnogram_dir=scored") == {stage: 3, "REM": 1}
        assert float(row["reviewed_share"]) == 0.25


def test_training_says_when_results_take_the_place_of_a_scorers_files(lab):
    lab.record("nights/a.edf", 0)
    lab.score("nights")
    flag, phrase = "--config.data.hypnogram_dir=scored", "beside the recordings were not read"
    assert phrase not in " ".join(lab.inspect(flag)["warnings"])
    Path("nights/a.txt").write_text("N2\n" * 4)
    assert phrase in " ".join(lab.inspect(flag)["warnings"])


def test_a_stage_that_was_typed_into_a_table_outlasts_a_new_scoring(lab):
    lab.record("nights/a.edf", 0)
    lab.score("nights", formats="csv")
    lab.rewrite("scored/a.csv", "W W W W")
    Path("scored/a.csv").write_text(Path("scored/a.csv").read_text().replace("1,30,W", "1,30,REM"))
    lab.score("nights", formats="csv")
    lab.rewrite("scored/a-2.csv", "N2 N2 N2 N2")
    assert [epochs_by_stage(row) for row in lab.stats("scored")[0]] == [{"N2": 3, "REM": 1}]


def test_two_reviews_of_one_night_are_joined_unless_they_contradict(lab):
    Path("scored").mkdir()
    lab.review("scored/a.reviewed.csv", "N3 W W W", [0], "r1")
    lab.review("scored/b.reviewed.csv", "W REM W W", [1], "r1")
    assert [epochs_by_stage(row) for row in lab.stats("scored")[0]] == [{"W": 2, "N3": 1, "REM": 1}]
    lab.review("scored/a.reviewed (1).csv", "N2 W W W", [0], "r1")
    assert_refused(lab.sleepfc("stats", "scored", "--out=tables"), "a review of the same recording")


def edited(lab, name, change):
    lab.review(name, "W REM W W", [1])
    rows = [line.split(",") for line in Path(name).read_text().splitlines()]
    Path(name).write_text("\n".join(map(",".join, change(rows))))


@pytest.mark.parametrize("name", ["a.reviewed.csv", "a.csv"])
@pytest.mark.parametrize(
    "change",
    [
        lambda rows: [row[::-1] for row in rows],
        lambda rows: [["Night A, as reviewed"], [], *rows],
        lambda rows: [["note", row[3], row[2], row[0]] for row in rows],
    ],
    ids=["reversed", "title", "fewer and more"],
)
def test_a_rearranged_review_is_still_a_review(lab, name, change):
    edited(lab, name, change)
    [row], _ = lab.stats(name)
    assert (epochs_by_stage(row), row["reviewed_share"]) == ({"W": 3, "REM": 1}, "0.25")


@pytest.mark.parametrize("name", ["a.reviewed.csv", "a.csv"])
@pytest.mark.parametrize("column", ["epoch", "source"])
def test_a_review_that_has_lost_a_column_is_refused(lab, name, column):
    at = HEADINGS.split(",").index(column)
    edited(lab, name, lambda rows: [row[:at] + row[at + 1 :] for row in rows])
    assert_refused(lab.sleepfc("stats", name, "--out=tables"), "seems to be a review")


def test_another_programs_table_with_a_column_called_source_is_no_review(lab):
    Path("a.csv").write_text("epoch,stage,source\n1,W,human\n2,N2,model\n")
    assert epochs_by_stage(lab.stats("a.csv")[0][0]) == {"W": 1, "N2": 1}


def scored_and_reviewed(lab, name="scored/a.reviewed.csv", *, with_id=True):
    lab.record("nights/a.edf", 0)
    lab.score("nights")
    lab.rewrite("scored/a.csv", "N2 N2 N2 N2")
    lab.review(name, "N1 REM N1 N1", [1], lab.summary()[0]["recording_id"] * with_id)


def test_a_review_is_found_under_any_name_and_through_a_manifest(lab):
    scored_and_reviewed(lab, "scored/checked by a colleague.csv")
    Path("study.csv").write_text("hypnogram\nscored/checked by a colleague.csv\n")
    for source in ("scored", "study.csv"):
        assert [epochs_by_stage(row) for row in lab.stats(source)[0]] == [{"N2": 3, "REM": 1}]


def test_a_review_without_an_id_follows_its_results_and_is_otherwise_doubted(lab):
    scored_and_reviewed(lab, with_id=False)
    Path("nights/a.edf").rename("nights/first.edf")
    lab.record("nights/a.edf", 1)
    lab.score("nights/a.edf")
    rows, _ = lab.stats("nights", "--hypnogram-dir=scored")
    assert {row["night"]: float(row["reviewed_share"]) for row in rows} == {"a": 0, "first": 0.25}
    Path("nights/first.edf").unlink()
    assert "check that it is this one's" in lab.stats("nights", "--hypnogram-dir=scored")[1]


def test_the_remedy_for_a_recording_that_was_exported_again_works(lab):
    scored_and_reviewed(lab)
    old = lab.summary()[0]["recording_id"]
    lab.record("nights/a.edf", 1)
    _, _, err = lab.sleepfc("stats", "nights", "--hypnogram-dir=scored", "--out=tables")
    review = Path("scored/a.reviewed.csv")
    review.write_text(review.read_text().replace(old, re.search(r"put (\w+) in its recording_id", err)[1]))
    assert counts(lab, "--config.data.hypnogram_dir=scored", "--config.data.reviewed_only") == {"REM": 1}


def test_stats_lays_a_folder_of_results_under_the_scorers_and_names_what_is_left_over(lab):
    scored_and_reviewed(lab)
    for name in ("nights/a.txt", "scored/c.txt"):
        Path(name).write_text("N3\n" * 4)
    [row], err = lab.stats("nights", "--hypnogram-dir=scored")
    assert epochs_by_stage(row) == {"N3": 3, "REM": 1}
    assert "left out: c.txt" in err
