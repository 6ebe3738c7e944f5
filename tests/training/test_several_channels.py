"""Models that read the EOG and the chin EMG too, from training to scoring."""

import dataclasses
import json
import re
import shutil

import flax.linen as nn
import jax
import mne
import numpy as np
import onnx
import pytest
import requests
from numpy.testing import assert_allclose, assert_array_equal

import sleepfc_jax
from sleepfc_jax import InputError
from sleepfc_jax.catalog import REGISTERED
from sleepfc_jax.data.dataset import dataset_for
from sleepfc_jax.formats.stored.model_file import read_model, write_model
from sleepfc_jax.simulator.cohort import LAYOUTS, write_cohort
from sleepfc_jax.training.step import Batch, Learner
from tests.browsing import reviewing
from tests.builders import (
    SMALL_BASELINES,
    TINY,
    assert_refused,
    channel,
    eeg,
    noise,
    probabilities,
    read_rows,
    without_jax,
    write_edf,
)
from tests.conftest import made_once
from tests.evaluator.graphs import assert_graph_agrees, in_onnx_runtime
from tests.models.reference import normal, random_variables

EPOCHS, RATE = 80, 200
SETTINGS = {"data.inputs": "emg,eeg,eog", "train.max_steps": 200, "train.validate_every": 50, "train.phases": 1}
SETTINGS |= {"train.phase1.patience": 0, "adaptation.smoothing": 0.0}


def night(seed):
    """Only the chin tells REM from N2, and only at 80 Hz. The EEG tells W, by its size."""
    stages = np.repeat(np.random.default_rng(seed).permutation(np.resize(["N2", "REM", "N2", "W"], EPOCHS // 4)), 4)
    is_rem, is_awake = (np.repeat(stages == name, 30 * RATE) for name in ("REM", "W"))
    fast = np.sin(2 * np.pi * 80 * np.arange(len(is_rem)) / RATE) * np.where(is_rem, 3, 20)
    return stages, {
        "Chin": fast + noise(30 * EPOCHS, RATE, seed + 100) / 10,
        "C4-M1": eeg(30 * EPOCHS, RATE, seed) * np.where(is_awake, 2, 1),
        "E1-M2": noise(30 * EPOCHS, RATE, seed + 200),
    }


def write(path, stages, signals):
    write_edf(path, *(channel(label, own, RATE) for label, own in signals.items()))
    path.with_suffix(".txt").write_text("\n".join(stages))
    return path


@pytest.fixture(scope="module")
def nights():
    return made_once("chin-nights", lambda folder: [write(folder / f"{i}.edf", *night(i)) for i in range(5)])


def config(nights, **more):
    return sleepfc_jax.load_config(TINY, SETTINGS | {"data.dir": nights} | more)


@pytest.fixture(scope="module")
def fold(nights):
    return made_once("chin-run", lambda folder: sleepfc_jax.train(config(nights), folder, folds=[0])) / "fold_00"


@pytest.fixture(scope="module")
def model(fold):
    return sleepfc_jax.load_model(fold / "model.npz")


def test_each_fold_has_the_channels_in_order_and_each_is_cached_once(nights, tmp_path):
    def first(inputs):
        return sleepfc_jax.load_folds(config(nights, **{"data.inputs": inputs, "data.cache_dir": tmp_path}))[0].test[0]

    three, two, one = map(first, ("emg,eeg,eog", "C4-A1,Chin", ""))
    assert (three.signal.shape, first("eeg").signal.shape) == ((EPOCHS, 3000, 3), (EPOCHS, 3000))
    assert_array_equal(three.signal[..., 1], one.signal)
    assert_array_equal(three.signal[..., 1::-1], two.signal)
    tone = three.signal[..., 0].mean(1)
    assert tone[three.stages == 4].max() < -1 < -0.1 < tone[three.stages != 4].min()
    assert len(list(tmp_path.glob("nights/*.f32"))) == 5 * 4  # the EEG was named in two ways


def test_training_warns_of_a_night_without_a_channel_and_refuses_it_without_dropout(nights, tmp_path, sleepfc):
    stages, signals = night(9)
    write(shutil.copytree(nights, folder := tmp_path / "nights") / "9.edf", stages, {"C4-M1": signals["C4-M1"]})
    flags = "inspect", "--config", TINY, f"--config.data.dir={folder}"
    status, out, err = sleepfc(*flags, "--config.data.inputs=eeg,emg")
    assert (status, "other_inputs: Chin" in out, "9: it has no EMG" in err) == (0, True, True)
    assert_refused(
        sleepfc(*flags, "--config.data.inputs=eeg,emg", "--config.train.channel_dropout=0"), "9.edf", "no EMG"
    )
    assert_refused(sleepfc(*flags, "--config.data.inputs=eeg,emg=X5"), "EMG 'X5' of data.inputs is missing")


def test_training_refuses_an_input_that_is_dead_in_every_night(tmp_path):
    stages, signals = night(0)
    write(tmp_path / "a.edf", stages, signals | {"Chin": 0 * signals["Chin"] + 9})
    with pytest.raises(InputError, match=r"the EMG .* is missing or dead in all its nights"):
        dataset_for(config(tmp_path))


def test_a_gap_in_every_channel_is_no_dead_channel_and_an_extra_lead_gets_its_own_inputs(tmp_path):
    stages, signals = night(0)
    signals["C3-M2"] = eeg(30 * EPOCHS, RATE, 50)
    write(
        tmp_path / "a.edf",
        stages,
        {label: np.r_[np.zeros(30 * 30 * RATE), own[30 * 30 * RATE :]] for label, own in signals.items()},
    )
    settings = {"data.inputs": "eeg,eeg,emg", "data.extra_channels": "all", "train.channel_dropout": 0}
    dataset = dataset_for(config(tmp_path, **settings))
    assert not [each for each in dataset.warnings if "dead" in each]
    assert [(lead.channel, lead.others[0].channel) for lead in dataset.nights[0].leads] == [
        ("C4-M1", "C3-M2"),
        ("C3-M2", "C4-M1"),
    ]


@pytest.mark.parametrize("name", ["sleepfcn", "tsanet", "mltcn", "attnsleep", "tinysleepnet", "sleeptransformer"])
def test_a_model_of_one_channel_refuses_more(name):
    with pytest.raises(InputError, match=f"{name} reads only one channel"):
        sleepfc_jax.load_config(f"custom:{name}", {"data.inputs": "eeg,eog"})


def test_the_starter_cannot_be_fine_tuned_to_more_channels(nights, tmp_path):
    settings = {"train.init": "starter", "data.inputs": "eeg,eog", "data.dir": nights}
    with pytest.raises(InputError, match=re.escape("it reads eeg, and data.inputs is eeg,eog")):
        sleepfc_jax.fit(sleepfc_jax.load_config("custom", settings), tmp_path)


def test_dropout_spares_the_main_lead_and_the_envelope_keeps_its_sign():
    class Probe(nn.Module):
        @nn.compact
        def __call__(self, window, *, train):
            self.variable("batch_stats", "seen", lambda: 0).value = window[:, 0, 0]
            return self.param("logits", nn.initializers.zeros, (5,)) * np.ones((len(window), 1, 1, 1))

    learner = Learner.of(sleepfc_jax.load_config("custom", {"data.inputs": "emg,eeg,eog"}))
    learner, signal = dataclasses.replace(learner, module=Probe()), np.ones((4000, 1, 1, 3), np.float32)
    state = learner.start(learner.module.init(jax.random.key(0), signal, train=False), np.ones((5, 5)), 0)
    seen = jax.jit(learner.loss)(state.params, state, Batch(signal, np.zeros((4000, 1), int), 0))[1]["batch_stats"][
        "seen"
    ]
    assert_allclose(np.mean(seen == 0, axis=0), [0.36, 0, 0.36], atol=0.025)  # 1 - 0.8²
    assert np.mean((seen[:, ::2] == 0).all(1)) == pytest.approx(0.2 + 0.8 * 0.2**2, abs=0.025)
    assert_allclose(np.mean(seen < 0, axis=0), [0, 0.5, 0.32], atol=0.025)
    assert np.all(seen[:, 1] * seen[:, 2] >= 0)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_simulated_channels_are_found_and_leave_the_eeg_as_it_was(layout, tmp_path, sleepfc):
    write_cohort(tmp_path / "one", subjects=1, hours=0.1, seed=3, layout=layout)
    flags = "--subjects=1", "--hours=0.1", "--seed=3", f"--layout={layout}", "--inputs=eeg,eog,emg"
    assert sleepfc("simulate", tmp_path / "all", *flags)[0] == 0
    files = LAYOUTS[layout]
    one, every = (tmp_path / name / files.recording.format(files.numbers[0]) for name in ("one", "all"))
    read = (
        mne.io.read_raw_edf(shutil.copy(path, f"{path}.edf"), include=files.channel, verbose="error")
        for path in (one, every)
    )
    assert_array_equal(*(raw.get_data() for raw in read))
    found = json.loads(sleepfc("inspect", every, "--json")[1])
    assert (found["eog"], found["emg"]) == (list(files.eog), [files.emg])


def test_the_simulated_chin_is_limp_in_rem_and_the_eyes_move_against_each_other(tmp_path):
    write_cohort(tmp_path, subjects=3, hours=3, seed=0, kinds=("eeg", "eog", "emg"))
    stages = np.array((tmp_path / "sim-003.txt").read_text().split())
    raw = mne.io.read_raw_edf(tmp_path / "sim-003.edf", preload=True, verbose="error")
    _, left, right, chin = raw.filter(20, None, picks=[3], verbose="error").get_data().reshape(4, len(stages), -1)
    tone = [np.median(chin[stages == name].std(1)) for name in ("REM", "N2", "W")]
    assert tone == sorted(tone)
    in_rem, in_n3 = (
        np.corrcoef(left[stages == name].ravel(), right[stages == name].ravel())[0, 1] for name in ("REM", "N3")
    )
    assert in_rem < -0.2 < 0.2 < in_n3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sleepfc", "seqsleepnet", "xsleepnet"])
def test_every_channel_reaches_the_logits_in_jax_numpy_and_onnx(name):
    settings = {"data.inputs": "eeg,eog,emg", "window.epochs": 1} | SMALL_BASELINES.get(name, {"model.layers": 1})
    learner, signal = Learner.of(sleepfc_jax.load_config(f"custom:{name}", settings)), normal(4, 1, 3000, 3)
    variables = random_variables(learner.module, signal, train=False)
    signal *= np.float32([0.5, 1, 2, 4])[:, None, None, None]
    gradient = jax.jit(jax.grad(lambda x: learner.logits(variables, x)[..., 0].sum()))(signal)
    assert np.abs(gradient).max((0, 1, 2)).min() > 0
    assert_graph_agrees(learner.module, learner.window, variables, signal)


@pytest.mark.slow
def test_it_learns_what_only_the_emg_tells_and_does_without_it(model, tmp_path):
    stages, signals = night(7)
    scored = model.score(write(tmp_path / "all.edf", stages, signals))
    assert np.mean(scored.stages == stages) > 0.95
    assert scored.channels == ["C4-M1", "Chin", "E1-M2"]
    assert not [each for each in scored.warnings if re.search("EOG|EMG is|no EMG", each) and "REM" not in each]

    alone = model.score(write(tmp_path / "eeg.edf", stages, {"C4-M1": signals["C4-M1"]}))
    assert np.mean(np.equal(alone.stages, "W") == (stages == "W")) > 0.9
    assert np.mean(np.equal(alone.stages, "REM")[stages == "REM"]) < 0.7
    assert {"it has no EMG", "it has no EOG"} <= {each.split(",")[0] for each in alone.warnings}
    dead = model.score(
        write(tmp_path / "dead.edf", stages, signals | {"Chin": 0 * signals["Chin"] + 9, "E1-M2": 0 * signals["Chin"]})
    )
    assert_array_equal(dead.probabilities, alone.probabilities)
    assert any("its EMG 'Chin' is dead in 100%" in each for each in dead.warnings)

    def evaluated(inputs):
        (manifest := tmp_path / "list.csv").write_text("recording,hypnogram,subject\nall.edf,all.txt,a")
        return sleepfc_jax.evaluate(model, config(manifest, **{"data.inputs": inputs}))

    assert evaluated("eeg")["accuracy"] == pytest.approx(np.mean(alone.stages == stages))
    with pytest.raises(InputError, match="EMG 'X9'"):
        evaluated("eeg,eog,emg=X9")


@pytest.mark.slow
def test_every_way_of_scoring_gives_the_runs_own_probabilities(model, fold, nights, tmp_path):
    rows = read_rows(fold / "predictions.csv")
    path, expected = nights / f"{rows[0]['recording']}.edf", probabilities(rows)
    raw = mne.io.read_raw_edf(path, verbose="error")
    stages, signals = night(int(path.stem))
    renamed = write(
        tmp_path / "x.edf", stages, dict(zip(("LOC-A2", "C4-A1", "X5"), reversed(signals.values()), strict=True))
    )
    for scored in (
        model.score(path),
        model.score(raw),
        model.score(renamed, channel="emg=X5"),
        model.score(1e6 * raw.get_data(), rate_hz=RATE),
        model.score(raw.get_data().T.reshape(EPOCHS, -1, 3), rate_hz=RATE, unit="V"),
        sleepfc_jax.load_model(fold / "model.npz", backend="jax").score(path),
    ):
        assert_allclose(scored.probabilities, expected, atol=2e-3)
    with pytest.raises(InputError, match="no channel 'X6'"):
        model.score(renamed, channel="emg=X6")

    sleepfc_jax.evaluate(model, sleepfc_jax.load_config("custom", {"data.dir": nights}), tmp_path / "evaluated")
    own = [row for row in read_rows(tmp_path / "evaluated" / "predictions.csv") if row["recording"] == path.stem]
    assert_allclose(probabilities(own), expected, atol=2e-3)
    assert without_jax(["score", path, "--model", fold / "model.npz", "--out", tmp_path / "scored"]).returncode == 0
    both = sleepfc_jax.load_model(fold / "model.npz", "starter").score(path).probabilities
    assert_allclose(both, (expected + sleepfc_jax.load_model().score(path).probabilities) / 2, atol=2e-3)


@pytest.mark.slow
def test_the_exports_know_their_inputs(model, fold, nights, tmp_path, sleepfc):
    assert [(each["kind"], each["leads"]) for each in model.inputs] == [
        ("emg", ["Chin"]),
        ("eeg", ["C4-M1"]),
        ("eog", ["E1-M2"]),
    ]
    path = tmp_path / "m.onnx"
    assert sleepfc("export", fold / "model.npz", "--out", path)[0] == 0
    assert {each.key: each.value for each in onnx.load(path).metadata_props}["inputs"] == '["emg", "eeg", "eog"]'
    (module, variables), windows = sleepfc_jax.load_flax(fold / "model.npz"), normal(2, *model.window["shape"])
    own = sleepfc_jax.load_folds(config(nights))[0].test[0]
    assert_allclose(model.score(nights / f"{own.recording}.edf").signal, own.signal, atol=1e-5)
    assert_allclose(in_onnx_runtime(path, windows), module.apply(variables, windows, train=False), atol=1e-4)


@pytest.mark.slow
def test_every_command_takes_an_unusual_label(fold, tmp_path, sleepfc):
    stages, signals = night(7)
    folder, flags = tmp_path / "nights", ("--model", fold / "model.npz", "--channel", "emg=X5")
    write(folder / "a.edf", stages, signals | {"X5": signals["Chin"], "Chin": signals["E1-M2"]})
    (manifest := tmp_path / "list.csv").write_text("recording,subject,channel\nnights/a.edf,a,C4-M1")
    assert sleepfc("score", manifest, *flags, "--out", tmp_path / "scored")[0] == 0
    assert read_rows(tmp_path / "scored" / "summary.csv")[0]["channel"] == "C4-M1, X5, E1-M2"
    given = sleepfc_jax.load_config("custom", {"data.dir": folder, "data.inputs": "eeg,emg=X5"})
    assert sleepfc_jax.evaluate(fold / "model.npz", given)["accuracy"] > 0.95

    with reviewing(folder / "a.edf", *flags, "--out", tmp_path / "reviewed") as url:
        assert requests.get(url, timeout=60).ok


@pytest.mark.slow
def test_a_study_compares_inputs(nights, tmp_path, sleepfc):
    (study := tmp_path / "inputs.py").write_text('VARIANTS = {"EEG": {"data.inputs": "eeg"}, "all": {}}')
    flags = [f"--config.{name}={value}" for name, value in (SETTINGS | {"data.dir": nights, "cv.folds": 4}).items()]
    status, _, err = sleepfc("study", study, "--config", TINY, *flags, "--workdir", tmp_path / "study")
    assert status == 0, err
    one, every = (float(row["kappa"]) for row in read_rows(tmp_path / "study" / "table.csv"))
    assert one + 0.2 < every


@pytest.fixture
def strict(fold, tmp_path):
    """The model, as if it had been trained without channel dropout."""
    file = read_model(fold / "model.npz")
    file.provenance["train"]["channel_dropout"] = 0.0
    write_model(tmp_path / "strict.npz", file)
    return tmp_path / "strict.npz"


@pytest.mark.slow
def test_a_model_without_channel_dropout_refuses_a_night_and_names_the_channel(strict, tmp_path, sleepfc):
    stages, signals = night(7)
    for words, own in {"its EOG 'E1-M2' is dead": {"E1-M2": 0 * signals["Chin"]}, "it has no EOG": {}}.items():
        path = write(
            tmp_path / "nights" / "a.edf", stages, {label: signals[label] for label in ("Chin", "C4-M1")} | own
        )
        assert_refused(sleepfc("score", path, "--model", strict, "--out", tmp_path / "out"), words)
        with pytest.raises(InputError, match=words):
            sleepfc_jax.evaluate(strict, sleepfc_jax.load_config("custom", {"data.dir": path.parent}))


@pytest.mark.slow
def test_a_stream_reads_every_channel_however_it_is_cut(model, strict):
    stages, signals = night(7)
    samples = np.stack(list(signals.values()), axis=1)
    samples[-30 * RATE :, 0] = np.nan
    whole, stream = model.stream(rate_hz=RATE).push(samples), model.stream(rate_hz=RATE)
    pieces = [samples[0], [], *np.array_split(samples[1:], 37)]
    assert_array_equal(
        [each.probabilities for piece in pieces for each in stream.push(piece)], [each.probabilities for each in whole]
    )
    assert np.mean(np.equal([each.stage for each in whole], stages)[20:]) > 0.85
    assert [each.missing for each in whole] == [()] * (EPOCHS - 1) + [("emg",)]
    open_input = np.concatenate([samples, samples])[: 125 * 30 * RATE]
    open_input[:, 0] = noise(125 * 30, RATE)
    assert [each.missing for each in model.stream(rate_hz=RATE).push(open_input)[-3:]] == [("emg",)] * 3
    last_two = sleepfc_jax.load_model(strict).stream(rate_hz=RATE).push(samples[-150 * RATE :])[-2:]
    assert [each.stage == "?" for each in (*last_two, whole[-1])] == [False, True, False]
    with pytest.raises(InputError, match=re.escape("(samples, 3) for emg,eeg,eog")):
        stream.push(samples[:100, 1])


@pytest.mark.slow
def test_resident_nights_give_the_same_model_and_it_can_be_fine_tuned(fold, nights, tmp_path):
    sleepfc_jax.train(config(nights, resident="always"), tmp_path / "run", folds=[0])
    assert_allclose(
        *(probabilities(read_rows(each / "predictions.csv")) for each in (fold, tmp_path / "run" / "fold_00")),
        atol=1e-4,
    )
    stages, signals = night(8)
    scored = sleepfc_jax.load_model(fold / "model.npz").score(write(tmp_path / "own" / "a.edf", stages, signals))
    (tmp_path / "own" / "a.txt").unlink()
    scored.save(tmp_path / "own", formats=["csv"])  # model-labelled, so nobody is held out and it rehearses
    settings = {
        "data.dir": tmp_path / "own",
        "train.init": fold / "model.npz",
        "train.max_steps": 2,
        "train.rehearsal": 1,
    }
    tuned = sleepfc_jax.fit(sleepfc_jax.load_config("custom", settings), tmp_path / "tuned")
    assert [each["kind"] for each in tuned.inputs] == ["emg", "eeg", "eog"]


@pytest.mark.slow
def test_a_users_model_receives_the_channels(nights, tmp_path):
    class Levels(nn.Module):
        @nn.compact
        def __call__(self, window, *, train):
            return nn.Dense(5)(nn.BatchNorm(not train, momentum=0.9)(abs(window[:, -1:]).mean(2)))[:, :, None]

    sleepfc_jax.register_model("levels", Levels)
    settings = {"data.dir": nights, "data.inputs": "eeg,emg", "train.max_steps": 100, "train.phase1.learning_rate": 0.1}
    try:
        fitted = sleepfc_jax.fit(sleepfc_jax.load_config("custom:levels", settings), tmp_path / "run")
    finally:
        del REGISTERED["levels"]
    stages, signals = night(7)
    assert np.mean(fitted.score(write(tmp_path / "a.edf", stages, signals)).stages == stages) > 0.95
