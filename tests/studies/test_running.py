import json
import shutil

import numpy as np
import pytest

from tests.builders import assert_refused, channel, eeg, probabilities, read_rows, write_edf, write_night


@pytest.mark.slow
def test_a_users_study_trains_once_resumes_and_ends_in_a_table(sleepfc, tiny, trained, tmp_path):
    study = tmp_path / "mine.py"
    study.write_text(
        '"""My <b>idea</b>."""\nFEATURES = {"Encoder": "encoder"}\n'
        'VARIANTS = {"=plain": {}, "../phase 1": {"train.phases": 1}, "HMM": {"decoder": "hmm"}}'
    )
    command = ["study", study, *tiny, "--workdir", tmp_path / "out"]
    assert sleepfc(*command, "--list")[1].count("reuses =plain") == 2
    assert not (tmp_path / "out").exists()

    shutil.copytree(trained, tmp_path / "out" / "01-plain")  # as if the study had been stopped after its first run
    status, out, err = sleepfc(*command)
    assert status == 0
    assert "validation loss" not in err
    assert "simulated" in out
    rows = read_rows(tmp_path / "out" / "table.csv")
    assert [row["run"] for row in rows] == ["'=plain", "../phase 1", "HMM"]
    assert float(rows[0]["kappa"]) == pytest.approx(
        json.loads((trained / "metrics.json").read_text())["kappa"], abs=1e-6
    )
    assert [test["test"] for test in read_rows(tmp_path / "out" / "tests.csv")] == ["wilcoxon"] * 9 + ["friedman"] * 3
    assert "# My \\<b\\>idea" in (tmp_path / "out" / "table.md").read_text()
    assert {path.name for path in (tmp_path / "out").glob("*.png")} == {"figure.png", "features.png"}

    plain, first_phase, decoded = (read_rows(path) for path in sorted((tmp_path / "out").glob("0*/predictions.csv")))
    assert np.array_equal(probabilities(plain), probabilities(decoded))
    assert not np.array_equal(probabilities(plain), probabilities(first_phase))
    assert [row["stage"] for row in plain] != [row["stage"] for row in decoded]


def test_a_faulty_study_is_refused_before_any_run(sleepfc, tiny, tmp_path):
    assert_refused(sleepfc("study", "sleepfc_kernels", *tiny), "sleepfc_kernel,")
    for variant, cause in (
        ({"model.kernal": 5}, "model.kernel"),
        ({"seed": 1}, "folds or seed"),
        ({"heads": (7,), "model.kernel": 1}, "has 3"),
        ({"data.drop_last": 5}, "'a' and 'b' differ in their data"),
        ({"data.unit": "mV"}, "differ in their data"),
        ({"window.labels": "neighbours", "window.epochs": 3}, "can't label"),
        ({"train.init": "absent.npz"}, "absent.npz"),
    ):
        (tmp_path / "mine.py").write_text(f"VARIANTS = {{'a': {{}}, 'b': {variant}}}")
        assert_refused(sleepfc("study", tmp_path / "mine.py", *tiny, "--workdir", tmp_path / "out"), cause)
    (tmp_path / "mine.py").write_text("VARIANTS = {'a': {}}\nFEATURES = {'Typo': 'encodre'}")
    assert_refused(sleepfc("study", tmp_path / "mine.py", *tiny, "--workdir", tmp_path / "out"), "no module 'encodre'")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_study_over_leads_runs_a_few_folds_at_a_time(sleepfc, tiny, tmp_path):
    for seed in range(5):
        leads = (channel(name, eeg(240, seed=2 * seed + i)) for i, name in enumerate(("C4-M1", "F4-M1")))
        write_edf(write_night(tmp_path / "nights", str(seed), ["W", "N2"] * 4), *leads)
    shutil.copy(tmp_path / "nights" / "0.edf", tmp_path / "nights" / "1.edf")
    (tmp_path / "nights" / "1.txt").write_text("N2\nW\n" * 4)
    variants = {"central": {"data.channel": "C4-M1"}, "frontal": {"data.channel": "F4-M1"}}
    variants["decoded"] = variants["frontal"] | {"decoder": "hmm"}
    (tmp_path / "leads.py").write_text(f"VARIANTS = {variants}")
    command = ["study", tmp_path / "leads.py", *tiny, f"--config.data.dir={tmp_path / 'nights'}"]
    command += ["--config.train.phases=1", "--config.train.max_steps=10", "--workdir", tmp_path / "out"]

    status, out, err = sleepfc(*command, "--folds=0,1,2,3")
    assert status == 0
    assert "incomplete" in out
    assert err.count("validation loss") == 2 * 4
    assert [path.parent.name for path in sorted(tmp_path.glob("out/*/fold_03"))] == [
        "01-central",
        "02-frontal",
        "03-decoded",
    ]
    assert not list(tmp_path.glob("out/*/fold_04"))

    assert sleepfc(*command, "--folds=4")[0] == 0
    assert [row["run"] for row in read_rows(tmp_path / "out" / "table.csv")] == list(variants)
    for name in ("table.md", "comparison.json", "01-central/metrics.json", "01-central/report.html"):
        assert "ifferent subjects have the same signal (1 = 0)" in (tmp_path / "out" / name).read_text()


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("config.json", '"fingerprint": "', '"fingerprint": "0', "data differs"),
        ("splits.json", "sim-001", "x", "folds differ"),
    ],
)
def test_compare_refuses_other_data_or_other_folds(sleepfc, trained, tmp_path, file, old, new, cause):
    other = shutil.copytree(trained, tmp_path / "other")
    (other / file).write_text((other / file).read_text().replace(old, new))
    assert_refused(sleepfc("compare", trained, other, "--out", tmp_path / "out"), cause)


def test_a_run_does_not_differ_from_its_copy_and_a_partial_one_is_refused(sleepfc, trained, tmp_path):
    command = ["compare", trained, shutil.copytree(trained, tmp_path / "copy"), "--out", tmp_path / "out"]
    assert sleepfc(*command)[0] == 0
    assert {(row["difference"], row["p"]) for row in read_rows(tmp_path / "out" / "tests.csv")} == {("0.0", "1.0")}
    (tmp_path / "copy" / "predictions.csv").unlink()
    assert_refused(sleepfc(*command), "not a finished")
