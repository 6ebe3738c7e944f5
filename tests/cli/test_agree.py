import json
import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import cohen_kappa_score, f1_score

import sleepfc_jax
from sleepfc_jax.analysis.consensus import ABSENT, Panel
from sleepfc_jax.formats.stored.reviewed_file import Review, write_review
from sleepfc_jax.nights.night import recording_id
from sleepfc_jax.stages import stage_codes
from tests.builders import REAL_DATA, assert_refused


def test_a_panel_by_hand():
    """In the third epoch three scorers differ, and in the fourth only one has looked."""
    people = {"a": [0, 1, 2, 4], "b": [0, 1, 3, ABSENT], "c": [0, 2, 1, ABSENT]}
    panel = Panel({name: np.array([*stages, 0], np.int8) for name, stages in people.items()})
    assert panel.soft_agreement == {"a": 3 / 4, "b": 3 / 4, "c": 2 / 4}
    assert panel.consensus().stages.tolist() == [0, 1, 2, 4, 0]
    assert panel.consensus().weights.tolist() == pytest.approx([1, 2 / 3, 1 / 3, 1, 1])
    # The model meets a and b alone, whose consensus has the weights 1, 1, 1/2, 1 and 1.
    found, truth, weights = panel.evaluate_model(np.array([0, 1, 3, 4, 1], np.int8)), [0, 1, 2, 4, 0], [1, 1, 0.5, 1, 1]
    assert found["accuracy"] == pytest.approx(3 / 4.5)
    assert found["kappa"] == pytest.approx(cohen_kappa_score(truth, [0, 1, 3, 4, 1], sample_weight=weights))
    assert found["f1"] == pytest.approx(f1_score(truth, [0, 1, 3, 4, 1], average="weighted", sample_weight=weights))


def write(path, stages, names=sleepfc_jax.STAGES):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(names[stage] for stage in stages))


@pytest.fixture
def lab(cohort, tmp_path):
    """Three scorers who each guess a tenth of the simulated stages, and a source that guesses a third."""
    rng, scorings = np.random.default_rng(0), {}
    for name, share in (("a", 0.1), ("b", 0.1), ("c", 0.1), ("net", 0.35)):
        for path in sorted(cohort.glob("*.txt")):
            own = np.where(rng.random(120) < share, rng.integers(5, size=120), stage_codes(path.read_text().split()))
            scorings.setdefault(name, []).append(own)
            write(tmp_path / name / path.name, own)
    return {name: np.concatenate(own) for name, own in scorings.items()}


def test_a_model_is_judged_but_has_no_vote_and_the_consensus_can_be_trained_on(sleepfc, lab, cohort, tmp_path):
    status, out, err = sleepfc("agree", *(tmp_path / name for name in lab), "--automatic=net", "--out", tmp_path / "o")
    results = json.loads((tmp_path / "o" / "agreement.json").read_text())
    assert (status, "warning" in err) == (0, False)
    assert "net lies below the scorers' range" in out
    assert results["verdicts"]["net"]["text"].replace("'", "&#39;") in (tmp_path / "o" / "report.html").read_text()
    for pair in results["pairs"]:
        assert pair["kappa"] == pytest.approx(cohen_kappa_score(lab[pair["a"]], lab[pair["b"]]))
        assert pair["intervals"]["kappa"][0] < pair["kappa"] < pair["intervals"]["kappa"][1]
    people = sleepfc_jax.agree([tmp_path / name for name in "abc"])["against_consensus"]
    assert people["kappa_mean"].tolist() == [results["against_consensus"][name]["kappa"]["mean"] for name in "abc"]

    folder = tmp_path / "o" / "consensus"
    consensus = stage_codes(stage for path in sorted(folder.iterdir()) for stage in sleepfc_jax.read_hypnogram(path))
    assert np.array_equal(consensus[lab["b"] == lab["c"]], lab["b"][lab["b"] == lab["c"]])
    flags = f"--config.data.dir={cohort}", f"--config.data.hypnogram_dir={folder}"
    counts = json.loads(sleepfc("inspect", "--config=custom", *flags, "--json")[1])["counts"]
    assert list(counts.values()) == np.bincount(consensus).tolist()


def test_the_main_tables_are_saved_and_the_figures_are_named(lab, tmp_path):
    sources = {"a": tmp_path / "a", "b/../c": tmp_path / "b", "net": tmp_path / "net"}
    sleepfc_jax.agree(sources, out := tmp_path / "o", automatic=["net"], figures="svg")
    assert pd.read_csv(out / "pooled_pairs.csv")["kappa"][0] == pytest.approx(
        cohen_kappa_score(lab["a"], lab["b"]), abs=1e-6
    )
    assert pd.read_csv(out / "against_consensus.csv").set_index("source")["taken_for"]["net"] == "automatic"
    figures = {path.stem for path in (out / "figures").iterdir()}
    assert figures > {"bland-altman-net", "bland-altman-b_.._c"}
    assert sum(name.startswith("hypnograms-sim-00") for name in figures) == 4


def test_a_missing_a_shifted_and_a_shorter_night_are_named(lab, tmp_path):
    (tmp_path / "b" / "sim-001.txt").unlink()
    write(tmp_path / "b" / "sim-002.txt", np.roll(lab["a"][120:240], 2))
    write(tmp_path / "b" / "sim-003.txt", lab["b"][240:350])
    warnings = " ".join(sleepfc_jax.agree([tmp_path / "a", tmp_path / "b"])["warnings"]["warning"])
    assert "sim-001: b has no scoring" in warnings
    assert "sim-002: b may be shifted" in warnings
    assert "moved by -60 s" in warnings
    assert "sim-003: a has 120 epochs and b has 110" in warnings


def test_a_device_is_compared_on_its_own_classes(lab, tmp_path):
    for i, own in enumerate(lab["b"].reshape(5, 120), 1):
        write(tmp_path / "ring" / f"sim-00{i}_ring.txt", own, ["wake", "light", "light", "deep", "rem"])
    sources = [tmp_path / "ring", tmp_path / "a"]
    for classes, merged in ((None, [0, 1, 1, 2, 3]), (3, [0, 1, 1, 1, 2]), (2, [0, 1, 1, 1, 1])):
        tables = sleepfc_jax.agree(sources, classes=classes)
        expected = cohen_kappa_score(*(np.take(merged, lab[name]) for name in "ab"))
        assert tables["pairs"].loc[0, ["a", "b", "kappa"]].tolist() == ["a", "ring", pytest.approx(expected)]
    bias = tables["statistics"].set_index("statistic")["bias"]
    assert bias["total_sleep_min"] == pytest.approx((np.sum(lab["b"] > 0) - np.sum(lab["a"] > 0)) / 2 / 5)
    assert "REM_min" not in bias
    with pytest.raises(sleepfc_jax.InputError, match="ring has only 4"):
        sleepfc_jax.agree(sources, classes=5)


def test_reviews_are_paired_by_content_and_only_checked_epochs_count(sleepfc, cohort, tmp_path):
    night, scored = shutil.copy(cohort / "sim-001.edf", tmp_path / "x.edf"), tmp_path / "scored"
    sleepfc("score", night, "--out", scored, "--formats=csv,json")
    model, checked = stage_codes(sleepfc_jax.read_hypnogram(scored / "x.csv")), np.arange(120) % 4 == 0
    stages = np.where(np.arange(120) % 8 == 0, (model + 1) % 5, model)
    write_review(scored / "anna" / "y.reviewed.csv", Review(stages, checked, recording_id=recording_id(night)))
    for name in ("x", "other"):
        write(tmp_path / "ben" / f"{name}.txt", model)
    tables = sleepfc_jax.agree([scored, scored / "anna", tmp_path / "ben"])
    found = {(row.a, row.b): (row.epochs, row.accuracy) for row in tables["pairs"].itertuples()}
    assert found == {("anna", "scored"): (30, 0.5), ("anna", "ben"): (30, 0.5), ("scored", "ben"): (120, 1)}
    assert tables["verdicts"]["source"].tolist() == ["scored"]
    assert "anna: 1 of its 1 nights are reviews that were not blind" in tables["warnings"]["warning"][0]


def test_scorings_with_clocks_are_lined_up_by_them(tmp_path):
    stages = ["W", "W", "N1", "N2", "N2", "N3"]
    for name, first in (("a", 0), ("b", 2)):
        rows = (f"23:0{i // 2}:{i % 2 * 3}0,{stage}" for i, stage in list(enumerate(stages))[first:])
        (tmp_path / f"{name}.csv").write_text("\n".join(["time,stage", *rows]))
    pairs = sleepfc_jax.agree([tmp_path / "a.csv", tmp_path / "b.csv"])["pairs"]
    assert pairs.loc[0, ["epochs", "kappa"]].tolist() == [4, 1]


def test_bad_input_gets_one_message_and_nothing_is_replaced(sleepfc, lab, tmp_path):
    def agree(*words):
        return sleepfc("agree", *words, "--out", tmp_path)

    assert_refused(agree(tmp_path / "a"), "two sources")
    assert_refused(agree(tmp_path / "a", f"a={tmp_path / 'b'}"), "several sources have this name")
    assert_refused(agree(tmp_path / "a", tmp_path / "b", "--reference=z"), "Choose from a, b")
    (tmp_path / "pairs.csv").write_text("mine")
    assert_refused(agree(tmp_path / "a", tmp_path / "b"), "would replace it")
    # Reading a cohort takes minutes, so the folder is checked first.
    assert_refused(agree(tmp_path / "a", tmp_path / "absent"), "would replace it")
    assert_refused(sleepfc("agree", tmp_path / "a", "absent", "--out", tmp_path / "pairs.csv"), "it is a file")


@pytest.mark.realdata
def test_the_figures_of_the_dreem_open_datasets():
    """They are from the authors' own code."""
    found = sleepfc_jax.agree(sorted((REAL_DATA / "scorers" / "dod-h").glob("scorer_*")), codes="aasm")
    expected = {
        "soft_agreement_mean": [0.8850, 0.9082, 0.9179, 0.8385, 0.9165],
        "f1_mean": [0.8590, 0.8849, 0.8873, 0.8202, 0.8860],
        "accuracy_mean": [0.8526, 0.8780, 0.8886, 0.8127, 0.8868],
        "kappa_mean": [0.7847, 0.8171, 0.8309, 0.7274, 0.8277],
    }
    for name, values in expected.items():
        assert found["against_consensus"][name].tolist() == pytest.approx(values, abs=1e-4)
    assert found["nights"]["kappa"].mean() == pytest.approx(0.701, abs=5e-4)


@pytest.mark.realdata
def test_menghinis_worked_example(tmp_path):
    folder = REAL_DATA / "scorers" / "menghini"
    for subject, rows in pd.read_csv(folder / "epochs.csv").groupby("subject"):
        for name in ("reference", "device"):
            write(tmp_path / name / f"{subject}.txt", rows[name], "0123")
    theirs, codes = json.loads((folder / "tables.json").read_text()), "0=W,1=light,2=deep,3=REM"
    nights = sleepfc_jax.agree([tmp_path / "reference", tmp_path / "device"], tmp_path / "o", codes=codes)["nights"]
    results = json.loads((tmp_path / "o" / "agreement.json").read_text())
    [pair], counts = results["pairs"], theirs["error_matrices"]["_condition_staging"]["absolute_sum"]
    assert pair["confusion"] == [list(counts[f"{row}_ref"].values())[:4] for row in ("wake", "light", "deep", "REM")]
    for ours, stage in zip(results["classes"], ("WAKE", "LIGHT", "DEEP", "REM"), strict=True):
        for name, column in (("sensitivity", "recall"), ("specificity", "specificity")):
            each = [theirs["per_subject"][subject][stage][name] for subject in nights["night"]]
            assert (100 * nights[f"{column}_{ours}"]).tolist() == pytest.approx(each, abs=0.006)
            for key in ("mean", "sd"):
                expected = theirs["group_ebe_staging"]["basic_avg"][stage][name][key]
                assert 100 * pair["stage_agreement"][ours][name][key] == pytest.approx(expected, abs=0.011)
    same = {
        "TST": "total_sleep",
        "SOL": "onset_latency",
        "WASO": "wake_after_onset_aasm",
        "Light": "light",
        "Deep": "N3",
        "REM": "REM",
    }
    for name, ours in same.items():
        mean = np.mean([theirs["per_subject_discrepancies_staging"][each][f"{name}_diff"] for each in nights["night"]])
        assert results["statistics_agreement"]["device"][f"{ours}_min"]["bias"] == pytest.approx(mean)


def test_a_persons_two_nights_are_noticed_unless_a_manifest_names_the_person(tmp_path):
    names = [f"P{person}_night{night}.txt" for person in (1, 2) for night in (1, 2)]
    for i, name in enumerate(names):
        for source in ("ana", "ben"):
            write(tmp_path / source / name, [0] * (i + 1) + [1, 2, 3, 4])
    (tmp_path / "list.csv").write_text("hypnogram,subject\n" + "".join(f"ana/{name},{name[:2]}\n" for name in names))
    warnings = [sleepfc_jax.agree([tmp_path / first, tmp_path / "ben"])["warnings"] for first in ("ana", "list.csv")]
    assert ["4 nights of 2 people" in " ".join(each["warning"]) for each in warnings] == [True, False]
