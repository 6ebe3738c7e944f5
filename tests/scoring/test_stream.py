"""A night is staged while it is being recorded. The tests replay simulated signals."""

import re
import sys
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sleepfc_jax
from sleepfc_jax.scoring import stream as streaming
from sleepfc_jax.simulator.cohort import simulate_night
from tests.builders import ROOT, noise

EEG = simulate_night(1, 3, 1, 100)[0]


@pytest.fixture(scope="module")
def starter():
    return sleepfc_jax.load_model()


@pytest.fixture(scope="module")
def replayed(starter):
    return starter.stream(rate_hz=100).push(EEG)


def shares(epochs):
    return np.array([epoch.probabilities for epoch in epochs])


def test_it_agrees_with_score_and_says_while_it_warms_up(starter, replayed):
    assert np.mean(np.equal([epoch.stage for epoch in replayed], starter.score(EEG, rate_hz=100).stages)) > 0.85
    assert [(epoch.epoch, epoch.warming_up) for epoch in replayed] == [(i, i < 19) for i in range(120)]


def test_an_epoch_is_staged_by_its_last_sample_however_the_samples_are_cut(starter, replayed):
    """The whole hour was pushed at once for `replayed`, so this also shows that it used no later sample."""
    stream, cuts = starter.stream(rate_hz=100), [0, 0, 1, 2999, 3000, 3001, 17_000, 17_001, 74_999, 75_000]
    found = [stream.push(piece) for piece in np.split(EEG[:76_000], cuts)]
    assert np.cumsum(list(map(len, found))).tolist() == [cut // 3000 for cut in [*cuts, 76_000]]
    assert_array_equal(shares(epoch for own in found for epoch in own), shares(replayed[:25]))


def test_epochs_do_not_drift_at_a_rate_that_is_no_whole_number(starter, monkeypatch):
    monkeypatch.setattr(streaming.Stream, "_stage", lambda _, samples: (samples[0, 0], samples[0, -1]))
    stream = starter.stream(rate_hz=100.01)
    ends = [end for piece in np.array_split(np.arange(900_090), 777) for end in stream.push(piece)]
    assert ends == [(first := 30_003 * i // 10, first + 2999) for i in range(300)]


@pytest.mark.parametrize(
    ("fault", "flag"), [(0, "flat"), (np.nan, "gap"), (noise(3600), "no_eeg"), (EEG / 30, "no_eeg")]
)
def test_a_long_fault_is_flagged_throughout_and_the_stream_recovers(starter, replayed, fault, flag):
    epochs = np.arange(len(EEG)) // 3000
    found = starter.stream(rate_hz=100).push(np.where((epochs >= 30) & (epochs < 62), fault, EEG)[: 80 * 3000])
    assert {epoch.stage for epoch in found[52:62]} == {"?"}
    assert np.mean([epoch.flag == flag for epoch in found[36:62]]) > 0.8
    assert np.isnan(shares(found[52:62])).all()
    assert np.mean([a.stage == b.stage for a, b in zip(found[63:], replayed[63:], strict=False)]) > 0.75


def test_the_work_for_an_epoch_stops_growing(starter, monkeypatch):
    preprocess, lengths = streaming.preprocess, []
    monkeypatch.setattr(
        streaming, "preprocess", lambda night, *rest: lengths.append(night.epochs) or preprocess(night, *rest)
    )
    starter.stream(rate_hz=100).push(EEG[: 75 * 3000])
    assert lengths == [min(count, 62) for count in range(1, 76)]


def test_without_adaptation_an_epoch_is_what_score_makes_of_the_night_so_far(trained):
    model = sleepfc_jax.load_model(trained)
    for network in model._ensemble.networks:
        network.readout = sleepfc_jax.evaluator.readout.Readout()
    signal = EEG[: model.window["epochs"] * 3000]  # in a longer night, `score` also averages overlapping windows
    *_, last = model.stream(rate_hz=100, unit="mV").push(signal[:, None] / 1000)
    assert_allclose(last.probabilities, model.score(signal, rate_hz=100).probabilities[-1], atol=1e-4)


def test_bad_input_is_refused_and_loses_nothing(starter):
    for rate in (0, float("nan"), "fast", 10):
        with pytest.raises(sleepfc_jax.InputError):
            starter.stream(rate_hz=rate)
    stream = starter.stream(rate_hz=100)
    stream.push(EEG[:2000])
    for samples in (np.zeros((10, 2)), ["a"]):
        with pytest.raises(sleepfc_jax.InputError, match="one channel"):
            stream.push(samples)
    assert (stream.push([]), len(stream.push(EEG[2000:3000]))) == ([], 1)


def test_the_manuals_example_with_a_stand_in_for_lab_streaming_layer(monkeypatch, capsys):
    chunks = iter(np.array_split(np.c_[EEG, EEG][:6000].tolist(), 7))
    inlet = types.SimpleNamespace(pull_chunk=lambda timeout: (next(chunks).tolist(), []))
    source = types.SimpleNamespace(nominal_srate=lambda: 100.0)
    pylsl = types.SimpleNamespace(resolve_byprop=lambda *_: [source], StreamInlet=lambda _: inlet)
    monkeypatch.setitem(sys.modules, "pylsl", pylsl)
    with pytest.raises(StopIteration):
        exec(re.search(r"```python\n(.*?)```", (ROOT / "docs" / "live.md").read_text(), re.DOTALL)[1], {})
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == ["0", "1"]
