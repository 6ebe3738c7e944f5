"""The starter model as a check on a hypnogram."""

import json
import shutil

import numpy as np
import pytest

from sleepfc_jax import load_model
from sleepfc_jax.scoring.label_check import better_relabelling, better_shift
from sleepfc_jax.simulator.cohort import write_cohort
from tests.builders import REAL_DATA

FAULTS = {
    "none": (lambda stages: stages, None),
    "late": (lambda stages: stages[:1] * 10 + stages[:-10], "min earlier"),
    "early": (lambda stages: stages[10:] + stages[-1:] * 10, "min later"),
    "swap": (lambda stages: [{"W": "REM", "REM": "W"}.get(stage, stage) for stage in stages], "W as REM, REM as W"),
}


def about_labels(warnings):
    return [warning for warning in warnings if "far better" in warning]


def test_a_shift_and_a_cycle_of_stages_are_found_exactly():
    truth = np.repeat(np.random.default_rng(0).integers(5, size=60), 6).astype(np.int8)
    assert better_shift(np.roll(truth, -7), truth)[::2] == (7, 1)
    assert better_relabelling(np.int8([1, 2, 0, 3, 4])[truth], truth).change == {0: 2, 1: 0, 2: 1}
    assert better_shift(truth, truth) is better_relabelling(truth, truth) is None


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    write_cohort(folder, subjects=1, hours=4, seed=4)
    return folder


@pytest.mark.parametrize("fault", FAULTS)
def test_inspect_and_score_name_a_fault_in_simulated_labels_and_only_warn(sleepfc, night, tmp_path, fault):
    spoil, expected = FAULTS[fault]
    shutil.copy(night / "sim-001.edf", tmp_path)
    (tmp_path / "sim-001.txt").write_text("\n".join(spoil((night / "sim-001.txt").read_text().split())))
    status, out, _ = sleepfc("inspect", "--json", "--config=custom", f"--config.data.dir={tmp_path}")
    command = ["score", tmp_path / "sim-001.edf", "--hypnogram", tmp_path / "sim-001.txt", "--formats=json"]
    assert (status, sleepfc(*command, "--out", tmp_path / "out")[0]) == (0, 0)
    for text in (out, (tmp_path / "out" / "sim-001.json").read_text()):
        assert [expected in each for each in about_labels(json.loads(text)["warnings"])] == [True] * bool(expected)


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("name", "fault"), [*(("ucd/ucddb018", fault) for fault in FAULTS), ("excerpts/dynamo", "none")]
)
def test_on_real_nights_it_is_quiet_unless_the_labels_are_spoilt(name, fault):
    spoil, expected = FAULTS[fault]
    stages = spoil((REAL_DATA / f"{name}.txt").read_text().split())
    warnings = load_model().score(REAL_DATA / f"{name}.edf", hypnogram=stages).warnings
    assert [expected in each for each in about_labels(warnings)] == [True] * bool(expected)
