"""Other programs and several seeds take part in a comparison, and nothing that is incomplete does."""

import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import cohen_kappa_score, f1_score

import sleepfc_jax
from sleepfc_jax.analysis.significance import holm
from sleepfc_jax.config import add_dataset
from sleepfc_jax.formats.recordings.edf import read_recording
from sleepfc_jax.formats.stored.run_folder import RunFolder
from sleepfc_jax.simulator.cohort import write_cohort
from sleepfc_jax.studies.definition import load_study
from tests.builders import ROOT, TINY, assert_refused, eeg, read_rows

SHARES = [f"p_{stage}" for stage in sleepfc_jax.STAGES]


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr("sleepfc_jax.report.comparison.save_figure", lambda *_, **__: None)


@pytest.fixture
def guesses(trained):
    """The run's test epochs, of which another program gets a share wrong."""

    def guesses(share=0.3, seed=0):
        rows, rng = pd.read_csv(trained / "predictions.csv"), np.random.default_rng(seed)
        stages = np.where(rng.random(len(rows)) < share, rng.choice(sleepfc_jax.STAGES, len(rows)), rows["truth"])
        return rows[["fold", "recording", "epoch", "truth"]].assign(stage=stages)

    return guesses


@pytest.fixture
def compare(sleepfc, trained, tmp_path):
    def compare(*sources):
        for number, (_, rows) in enumerate(sources):
            rows.to_csv(tmp_path / f"{number}.csv", index=False)
        named = (f"{name}={tmp_path}/{number}.csv" for number, (name, _) in enumerate(sources))
        return sleepfc("compare", trained, *named, "--out", tmp_path / "out")

    return compare


def test_another_programs_stages_count_alike_in_every_form(sleepfc, trained, guesses, tmp_path):
    rows = guesses()
    places, codes = rows[["recording", "epoch"]], rows["stage"].map(sleepfc_jax.STAGES.index)
    rows.sample(frac=1, random_state=0).drop(columns="truth").to_csv(tmp_path / "shuffled.csv", sep=";")
    places.assign(stage=codes).to_csv(tmp_path / "codes.csv", index=False)
    places.join(pd.DataFrame(0.1 + np.eye(5)[codes] / 2, columns=SHARES)).to_csv(tmp_path / "shares.csv", index=False)
    rows.assign(note="x" * 4000).to_csv(tmp_path / "large.csv", index=False, sep="\t")
    (tmp_path / "folder").mkdir()
    for name, own in rows.groupby("recording"):
        (tmp_path / "folder" / f"{name}-hypnogram.txt").write_text("\n".join(own["stage"]))
    sources = [tmp_path / name for name in ("shuffled.csv", "codes.csv", "shares.csv", "large.csv", "folder")]
    status, _, err = sleepfc("compare", trained, *sources, "--out", tmp_path / "out")
    assert (status, "warning" in err) == (0, False), err
    _, *others = read_rows(tmp_path / "out" / "table.csv")
    assert [row["run"] for row in others] == ["shuffled", "codes", "shares", "large", "folder"]
    kappa = pytest.approx(cohen_kappa_score(rows["truth"], rows["stage"]), abs=1e-6)
    assert [(float(row["kappa"]), row["parameters"], row["validation_kappa"]) for row in others] == [
        (kappa, "", "")
    ] * 5

    (tmp_path / "folder" / "sim-002-hypnogram.txt").unlink()
    assert_refused(
        sleepfc("compare", trained, sources[-1], "--out", tmp_path / "out"), "epoch 0 of sim-002 and 119 more"
    )
    assert_refused(sleepfc("compare", *sources[:2], "--out", tmp_path / "out"), "none of these is a run")


FAULTS = {
    "no stage for epoch 7 of": lambda rows: rows.drop(index=7),
    "no stage for epoch 0 of": lambda rows: rows.assign(stage=rows["stage"].mask(rows.index == 0, "?")),
    "repeats epoch 7 of": lambda rows: pd.concat([rows, rows[7:8]]),
    "unknown epoch '120'": lambda rows: rows.assign(epoch=rows["epoch"] + 1).drop(columns="truth"),
    "unknown recording 'sim_": lambda rows: rows.assign(recording=rows["recording"].str.replace("-", "_")),
    "truth differs": lambda rows: rows.assign(truth=rows["stage"]),
    "has the stage '5'": lambda rows: rows.assign(stage=5),
    "lacks a column": lambda rows: rows.drop(columns="stage"),
    "several columns named 'stage'": lambda rows: pd.concat([rows, rows["truth"].rename("Stage")], axis=1),
    "several columns named 'p_W'": lambda rows: rows.assign(p_W=1, p_w=0, to_be_large="x" * 9000),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_missing_doubled_and_unknown_epochs_are_refused(compare, guesses, tmp_path, cause):
    assert_refused(compare(("theirs", FAULTS[cause](guesses()))), "0.csv", cause)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("kept", [["fold_*", "metrics.json"], ["metrics.json"], []])
@pytest.mark.parametrize(
    "change", [lambda r: r[:330], lambda r: pd.concat([r, r[:1]]), lambda r: r.assign(truth=r["stage"])]
)
def test_a_runs_folder_is_checked_too(sleepfc, trained, tmp_path, change, kept):
    left_out = shutil.ignore_patterns("phase_*", *({"fold_*", "metrics.json"} - set(kept)))
    altered = shutil.copytree(trained, tmp_path / "altered", ignore=left_out)
    change(pd.read_csv(trained / "predictions.csv")).to_csv(altered / "predictions.csv", index=False)
    for runs in ((trained, altered), (altered, trained)):
        assert_refused(sleepfc("compare", *runs, "--out", tmp_path / "out"), "predictions.csv")


@pytest.mark.parametrize(
    ("change", "words", "status"),
    [
        (lambda r: r.assign(stage=r["stage"].where(r["stage"] == r["truth"], "?")), "no stage for", 2),
        (lambda r: r.assign(fold=r["fold"] % 2), "the subject or the fold", 2),
        (lambda r: r.assign(subject="one"), "the subject or the fold", 2),
        (lambda r: r.assign(stage=r["truth"]), "were changed after the run", 0),
    ],
)
def test_a_runs_changed_stages_or_subjects_do_not_pass_in_silence(sleepfc, trained, tmp_path, change, words, status):
    altered = shutil.copytree(trained, tmp_path / "altered", ignore=shutil.ignore_patterns("phase_*"))
    change(pd.read_csv(trained / "predictions.csv")).to_csv(altered / "predictions.csv", index=False)
    result = sleepfc("compare", trained, altered, "--out", tmp_path / "out")
    assert (result[0], words in result[2]) == (status, True)
    assert status or words in (tmp_path / "out" / "table.md").read_text()


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({}, "the same train.seed"),
        ({"seed": 1, "weight_decay": 0.5}, "differ in train.weight_decay"),
        ({"seed": 1}, ""),
    ],
)
def test_runs_of_one_name_should_differ_in_their_seed_alone(sleepfc, trained, tmp_path, fields, words):
    other = shutil.copytree(trained, tmp_path / "other", ignore=shutil.ignore_patterns("phase_*"))
    record = json.loads((other / "config.json").read_text())
    record["config"]["train"] |= fields
    (other / "config.json").write_text(json.dumps(record))
    status, _, err = sleepfc("compare", f"a={trained}", f"a={other}", "--out", tmp_path / "out")
    assert (status, "count as seeds" in err, words in err) == (0, bool(words), True)


def test_a_folders_hypnograms_that_may_be_shifted_or_are_misnamed_are_pointed_out(sleepfc, trained, guesses, tmp_path):
    def compared(name, write, *flags):
        shutil.rmtree(folder := tmp_path / "theirs", ignore_errors=True)
        folder.mkdir()
        for recording, own in guesses(0).groupby("recording"):
            write(own[["epoch", "stage"]], folder / name.format(recording))
        return sleepfc("compare", trained, folder, "--out", tmp_path / "out", *flags)

    assert_refused(compared("{}.csv", lambda rows, path: rows[5:].to_csv(path, index=False)), "--hypnogram-shift 30")
    status, _, err = compared("{}.txt", lambda rows, path: path.write_text("\n".join(["W"] * 3 + [*rows["stage"]])))
    assert (status, "differ in length" in err) == (0, True)
    assert_refused(compared("x{}x.csv", lambda rows, path: rows.to_csv(path, index=False)), "It has xsim-001x")
    assert compared("{}-PSG.csv", lambda rows, path: rows.to_csv(path, index=False))[0] == 0


def test_a_study_refuses_unreadable_predictions_before_it_trains(sleepfc, tiny, guesses, tmp_path):
    (study := tmp_path / "mine.py").write_text('VARIANTS = {"plain": {}, "HMM": {"decoder": "hmm"}}')
    guesses().to_csv(tmp_path / "theirs.csv")
    flags = "--workdir", tmp_path / "out", "--predictions", tmp_path / "theirs.csv", "--stage-column=mine"
    assert_refused(sleepfc("study", study, *tiny, *flags), "lacks a column", "and mine")
    assert not list(tmp_path.glob("out/*/fold_*"))


@pytest.mark.slow
def test_given_folds_may_test_one_person_of_one_dataset(sleepfc, cohort, tmp_path):
    write_cohort(tmp_path / "b", subjects=2, hours=0.5, seed=77)
    (splits := tmp_path / "splits.json").write_text(json.dumps([{"train": [f"a/{A}", f"a/{B}"], "test": [f"b/{A}"]}]))
    config = sleepfc_jax.load_config(TINY, {"cv.splits": str(splits), "train.max_steps": 2})
    add_dataset(config, "a", dir=str(cohort))
    add_dataset(config, "b", dir=str(tmp_path / "b"))
    run = sleepfc_jax.train(config, tmp_path / "run")
    assert [row["dataset"] for row in run.metrics["datasets"]] == ["b"]
    assert sleepfc("compare", run.path, f"copy={run.path}/predictions.csv", "--out", tmp_path / "out")[0] == 0
    assert [row["kappa_low"] for row in read_rows(tmp_path / "out" / "table.csv")] == ["", ""]


def test_seeds_give_a_mean_and_an_sd_but_no_more_people(compare, guesses, tmp_path):
    seeds = [guesses(share, seed) for seed, share in enumerate((0.1, 0.2, 0.4))]
    assert compare(*(("many", rows) for rows in seeds), *[("same", seeds[0])] * 3, ("one", seeds[0]))[0] == 0
    results = json.loads((tmp_path / "out" / "comparison.json").read_text())
    _, many, same, one = results["runs"]
    kappas = [cohen_kappa_score(rows["truth"], rows["stage"]) for rows in seeds]
    assert (many["seeds"], many["kappa"], many["sd"]["kappa"]) == pytest.approx(
        (3, np.mean(kappas), np.std(kappas, ddof=1))
    )
    assert same["intervals"]["kappa"] == pytest.approx(one["intervals"]["kappa"])

    by_fold = [(rows["truth"] == rows["stage"]).groupby(rows["fold"]).mean() for rows in seeds]
    [test] = (each for each in results["tests"] if (each["runs"], each["metric"]) == (["many", "one"], "accuracy"))
    assert (test["folds"], test["p"]) == (
        len(by_fold[0]),
        pytest.approx(stats.wilcoxon(sum(by_fold) / 3, by_fold[0]).pvalue),
    )
    assert test["p_adjusted"] > test["p"]
    assert f"{np.mean(kappas):.3f} ± {np.std(kappas, ddof=1):.3f}" in (tmp_path / "out" / "table.md").read_text()


def test_holms_adjustment_by_hand():
    assert holm([0.04, 0.01, 0.03, 0.9]) == pytest.approx([0.09, 0.04, 0.09, 0.9])
    assert (holm([0.6, 0.7]), holm([])) == ([1, 1], [])


def test_the_latex_table_keeps_names_as_text(compare, guesses, tmp_path):
    compare((r"[a_b] 50% & $x^2$ \input{y} #1 κ é", guesses()))
    text = (tmp_path / "out" / "table.tex").read_text("utf-8")
    assert r"{[}a\_b] 50\% \& \$x\textasciicircum{}2\$ \textbackslash{}input\{y\} \#1 $\kappa$ é &" in text
    assert "(simulated EEG)" in text
    if shutil.which("pdflatex"):
        document = r"\documentclass{article}\begin{document}\input{table}\end{document}"
        subprocess.run(["pdflatex", "-halt-on-error", document], cwd=tmp_path / "out", check=True, capture_output=True)


def test_the_validation_metrics_are_the_exported_models_on_its_validation_subjects(
    compare, guesses, trained, cohort, tmp_path
):
    run, truth, staged = RunFolder(trained), [], []
    for fold, split in zip(run.folds(), run.read_splits(), strict=True):
        for name in split["validation"]:
            truth += (cohort / f"{name}.txt").read_text().split()
            staged += sleepfc_jax.load_model(fold.model).score(cohort / f"{name}.edf").stages
    assert "Choose between runs by the validation kappa" in compare(("theirs", guesses()))[1]
    row = read_rows(tmp_path / "out" / "table.csv")[0]
    assert float(row["validation_kappa"]) == pytest.approx(cohen_kappa_score(truth, staged), abs=0.005)
    assert float(row["validation_f1_W"]) == pytest.approx(
        f1_score(truth, staged, labels=["W"], average="macro"), abs=0.005
    )
    history = read_rows(run.fold(0).path / "history.csv")
    assert all(
        float(each["validation_kappa"]) < float(each["validation_accuracy"]) and each["validation_f1_W"]
        for each in history
    )


def test_agree_points_a_run_to_compare(sleepfc, trained, cohort, tmp_path):
    result = sleepfc("agree", cohort, trained, "--out", tmp_path / "out")
    assert_refused(result, "sleepfc compare")
    assert len(result[2].splitlines()) == 1


def config_of(cohort, **fields):
    return sleepfc_jax.load_config(TINY, {"data.dir": str(cohort)} | fields)


def subjects_of(folds):
    return [{part: [night.subject for night in nights] for part, nights in fold._asdict().items()} for fold in folds]


def test_load_folds_gives_a_runs_own_folds_and_epochs(trained, cohort):
    folds = sleepfc_jax.load_folds(config_of(cohort, **{"train.seed": 7}))
    assert subjects_of(folds) == RunFolder(trained).read_splits()
    tested = [
        [number, night.recording, epoch, sleepfc_jax.STAGES[stage]]
        for number, fold in enumerate(folds)
        for night in fold.test
        for epoch, stage in zip(night.epochs, night.stages, strict=True)
    ]
    assert (
        tested == pd.read_csv(trained / "predictions.csv")[["fold", "recording", "epoch", "truth"]].to_numpy().tolist()
    )

    night = sleepfc_jax.load_folds(config_of(cohort, **{"data.wake_margin": 0}))[0].test[0]
    recorded = read_recording(cohort / f"{night.recording}.edf")
    whole = sleepfc_jax.load_model(trained / "fold_00" / "model.npz").score(
        recorded.samples[:], rate_hz=float(recorded.rate_hz)
    )
    assert night.epochs[0] > 0
    assert np.corrcoef(night.signal.ravel(), whole.signal[night.epochs].ravel())[0, 1] > 0.999


A, B, C, D, E = (f"sim-00{number}" for number in range(1, 6))


def test_given_folds_are_used_and_a_run_is_not_resumed_on_others(sleepfc, tiny, trained, cohort, tmp_path):
    (path := tmp_path / "splits.json").write_text(
        json.dumps([{"train": [B, A, C], "test": [E]}, {"train": [A], "validation": [E], "test": [B, D]}])
    )
    drawn, given = subjects_of(sleepfc_jax.load_folds(config_of(cohort, **{"cv.splits": str(path)})))
    assert (sorted(drawn["train"] + drawn["validation"]), len(drawn["validation"]), drawn["test"]) == (
        [A, B, C],
        1,
        [E],
    )
    assert given == {"train": [A], "validation": [E], "test": [B, D]}
    command = "train", *tiny, "--workdir", shutil.copytree(trained, tmp_path / "run")
    assert_refused(sleepfc(*command, f"--config.cv.splits={path}"), "other folds")
    assert sleepfc(*command, f"--config.cv.splits={trained / 'splits.json'}", "--config.train.seed=0")[0] == 0
    assert_refused(sleepfc(*command, "--config.train.seed=1"), "train.seed was 0, is 1")


@pytest.mark.parametrize(
    ("folds", "cause"),
    [
        ([{"train": [A, B], "test": [B]}], "would be in two"),
        ([{"train": [A, B], "test": [C]}] * 2, "in two folds"),
        ([{"train": [A, "x"], "test": [C]}], "names x"),
        ([{"train": [A], "val": [B], "test": [C]}], "'val'"),
        ([{"train": [A], "test": [C]}], "too few training subjects"),
        ({"train": [A]}, "not a list"),
    ],
)
def test_folds_that_would_leak_or_are_not_understood_are_refused(cohort, tmp_path, folds, cause):
    (tmp_path / "splits.json").write_text(json.dumps(folds))
    with pytest.raises(sleepfc_jax.InputError, match=cause):
        sleepfc_jax.load_folds(config_of(cohort, **{"cv.splits": str(tmp_path / "splits.json")}))


@pytest.mark.slow
def test_a_study_gains_a_seed_on_the_same_folds_and_another_programs_row(sleepfc, tiny, trained, guesses, tmp_path):
    (study := tmp_path / "mine.py").write_text('VARIANTS = {"plain": {}, "HMM": {"decoder": "hmm"}}')
    first = shutil.copytree(trained, tmp_path / "out" / "01-plain")
    guesses().to_csv(tmp_path / "theirs.csv")
    flags = "--workdir", tmp_path / "out", "--seeds=2", "--predictions", tmp_path / "theirs.csv"
    status, _, err = sleepfc("study", study, *tiny, *flags)
    assert status == 0, err
    history = RunFolder(first.with_name("01-plain-seed-1")).fold(0).read_history()
    assert len(re.findall(r"fold 0, phase 1, step \d+:", err)) == sum(row.phase == 1 for row in history)  # trained once
    runs = [sleepfc_jax.load_run(tmp_path / "out" / name) for name in ("01-plain", "01-plain-seed-1")]
    assert len({(run.path / "splits.json").read_text() for run in runs}) == 1
    kappas = [run.metrics["kappa"] for run in runs]
    plain, decoded, theirs = read_rows(tmp_path / "out" / "table.csv")
    assert (plain["seeds"], decoded["seeds"], theirs["seeds"], theirs["run"]) == ("2", "2", "1", "theirs")
    assert float(plain["kappa_sd"]) == pytest.approx(np.std(kappas, ddof=1), abs=1e-5) != 0
    assert float(plain["validation_kappa_sd"]) > 0
    assert plain["validation_kappa"] != decoded["validation_kappa"]


def test_the_study_of_table_4_has_ten_epochs_throughout(tmp_path):
    runs = load_study("sleepfc_baselines", "isruc", {}, tmp_path, seeds=2).runs
    assert {(run.config.window.epochs, run.config.seed, run.config.train.seed) for run in runs} == {
        (10, 0, 0),
        (10, 0, 1),
    }
    assert len({run.workdir for run in runs}) == 20


@pytest.mark.parametrize("label", ["EEG Fpz-Cz", b"EEG Fpz-Cz"])
def test_a_prepared_night_that_names_its_lead_is_checked(sleepfc, tmp_path, label):
    np.savez(tmp_path / "a.npz", x=eeg(120).reshape(4, -1), y=[0, 1, 4, 3], fs=100, ch_label=label)
    command = "inspect", "--config=custom", f"--config.data.dir={tmp_path}"
    assert sleepfc(*command, "--config.data.channel=fpz-cz")[0] == 0
    assert_refused(sleepfc(*command, "--config.data.channel=Pz-Oz"), "a.npz", "Fpz-Cz")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_manuals_example_of_yasa(sleepfc, trained, cohort, tmp_path, monkeypatch):
    pytest.importorskip("yasa", "0.7")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "nights").symlink_to(cohort)
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "comparing.md").read_text(), re.DOTALL)[1], {})
    assert sleepfc("compare", trained, "YASA=yasa", "--out", "out")[0] == 0
    assert float(read_rows(tmp_path / "out" / "table.csv")[1]["kappa"]) > 0.3
