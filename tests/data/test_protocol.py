import numpy as np
import pytest

from sleepfc_jax.config.loading import load_config
from sleepfc_jax.data.folds import Splitter
from sleepfc_jax.data.labelled_night import kept_epochs
from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram
from sleepfc_jax.stages import STAGES, count_stages, stage_codes
from tests.builders import REAL_DATA, read_rows


def test_the_wake_margin_counts_scored_epochs_only():
    stages = stage_codes(["W", "W", "W", "?", "W", "N1", "?", "N2", "W", "?", "W", "W", "?"])
    assert kept_epochs(stages, wake_margin=2, drop_last=0) == slice(2, 11)
    assert kept_epochs(stages, wake_margin=None, drop_last=0) == slice(0, 12)
    assert kept_epochs(stages, wake_margin=None, drop_last=5) == slice(0, 8)
    assert kept_epochs(stages, wake_margin=None, drop_last=30) == slice(0, 0)


@pytest.mark.realdata
def test_real_sleep_edf_labels_give_the_published_counts():
    data, folder, totals = load_config("sleep_edf_78").data, REAL_DATA / "sleep-edf", {}
    for row in read_rows(folder / "expected-counts.csv"):
        name = row["night"]
        table = folder / "events" / f"sub-cassette{name[3:5]}_ses-night{name[5]}_task-sleep_events.tsv"
        original = next((folder / "hypnograms").glob(f"{name[:7]}*"), table)
        stages = read_hypnogram(original).stages[: int(row["psg_epochs"])]
        counts = count_stages(stages[kept_epochs(stages, wake_margin=data.wake_margin, drop_last=data.drop_last)])
        assert counts.tolist() == [int(row[stage]) for stage in STAGES], name
        totals[name] = counts.sum()
    assert sum(total for name, total in totals.items() if int(name[3:5]) < 20) == 42_308
    assert sum(totals.values()) == 195_479


@pytest.mark.parametrize(
    ("name", "subjects", "sizes"),
    [("sleep_edf_20", 20, [15, 4, 1]), ("sleep_edf_78", 78, [63, 7, 8]), ("isruc", 10, [7, 2, 1])],
)
def test_folds_have_the_papers_sizes_and_test_everyone_once(name, subjects, sizes):
    cv, names = load_config(name).cv, [f"s{i}" for i in range(subjects)]
    splits = Splitter(cv.validation_subjects, 0).cross_validation(names, cv.folds)
    assert [len(part) for part in splits[0]] == sizes
    assert sorted(np.concatenate([split.test for split in splits])) == sorted(names)
    assert all(sorted(split.train + split.validation + split.test) == sorted(names) for split in splits)
    assert splits != Splitter(cv.validation_subjects, 1).cross_validation(names, cv.folds)


def test_too_few_subjects_are_refused():
    with pytest.raises(InputError, match="5 folds need at least 5 subjects"):
        Splitter(None, 0).cross_validation(list("abcd"), 5)
    with pytest.raises(InputError, match="a fold needs 3 subjects"):
        Splitter(None, 0).cross_validation(list("ab"), 2)
    with pytest.raises(InputError, match="a fold needs 2 subjects"):
        Splitter(None, 0).holdout(["a"])
