"""Keeping the devices busy: resident nights, queued calls, capped validation and saves in the background."""

import functools
import subprocess
import sys
import threading
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sleepfc_jax
from sleepfc_jax.data.epochs import Epochs
from sleepfc_jax.data.labelled_night import LabelledNight, excerpts
from sleepfc_jax.data.windows import Window
from sleepfc_jax.formats.stored.run_folder import RunFolder
from sleepfc_jax.preprocessing.spectra import BANDS
from sleepfc_jax.training.saving.background import Saver
from sleepfc_jax.training.saving.checkpoints import Checkpoints
from sleepfc_jax.training.sweep import engine, timeline
from sleepfc_jax.training.sweep.devices import DataParallel, FoldPerDevice
from sleepfc_jax.training.sweep.engine import Engine
from sleepfc_jax.training.sweep.feeding import Feeder, Resident, Source, should_be_resident
from sleepfc_jax.training.sweep.packing import pack, unpack
from tests.builders import ROOT, TINY, assert_refused


@pytest.mark.parametrize("placed", [FoldPerDevice, DataParallel])
def test_resident_windows_are_those_that_are_cut(tmp_path, placed):
    for name in "ab":
        np.random.default_rng(ord(name)).random((9, 3000), np.float32).tofile(tmp_path / name)
    trimmed, whole = Epochs(tmp_path / "a", np.arange(2, 8), lead_in=1), Epochs(tmp_path / "b", np.arange(9))
    placement, window = placed(tuple(jax.devices()[:2])), Window(3, "last")
    resident, feeder = Resident([trimmed, whole], placement), Feeder(window, placement, (4, 6))
    plain = [whole.joined(np.arange(9) % 3 > 0), trimmed, whole.excerpt(4, 6)]
    for nights, is_resident in (plain, True), ([replace(whole, change=np.ones(BANDS)), trimmed], False):
        source, picks = Source(nights, window, resident), window.picks(nights)
        windows = feeder.windows([None] * (placement.slots - 1) + [(source, picks)])
        found = np.asarray(resident.table)[np.asarray(windows.rows)] + np.asarray(windows.streamed)
        expected = window.cut(*window.batches(nights, 99))
        assert (source.is_resident, np.asarray(windows.streamed).any()) == (is_resident, not is_resident)
        assert_array_equal(found[-1].reshape(-1, 3, 3000)[: len(expected)], expected)


@pytest.mark.parametrize(
    ("epochs", "card_gb", "resident"), [(42_308, 8, True), (195_479, 8, False), (195_479, 40, True)]
)
def test_nights_are_resident_only_where_they_leave_room_for_the_step(epochs, card_gb, resident):
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 0.75e9 * card_gb})
    assert should_be_resident("auto", epochs, gpu) == resident


@pytest.mark.slow
def test_resident_nights_give_the_predictions_of_streamed_ones(sleepfc, tiny, trained, tmp_path, monkeypatch):
    filtered, read_into = [], Source.read_into

    def streaming(source, *arguments):
        filtered.append(all(night.change is not None for night in source._nights))
        read_into(source, *arguments)

    monkeypatch.setattr(Source, "read_into", streaming)
    # The states are packed as on a GPU, too. Programs that were traced so must not serve other tests.
    monkeypatch.setattr(engine, "pack", lambda tree, _, *xp: pack(tree, "gpu", *xp))
    monkeypatch.setattr(engine, "programs", functools.cache(engine.programs.__wrapped__))
    assert sleepfc("train", *tiny, "--config.resident=always", "--folds=0,1,2,3", "--workdir", tmp_path)[0] == 0
    assert set(filtered) == {True}  # only what has been equalised is streamed
    for name in ("fold_00/predictions.csv", "fold_03/history.csv"):
        assert (tmp_path / name).read_text() == (trained / name).read_text()


@pytest.mark.parametrize(("platform", "arrays"), [("gpu", 2), ("tpu", 3), ("cpu", 4)])
def test_a_packed_tree_comes_back_whole(platform, arrays):
    tree = {"a": np.eye(2, 3, dtype="f"), "b": [np.int32(7), np.ones((2, 3), "f")], "c": np.arange(4, dtype="f")}
    packed = jax.jit(lambda tree: pack(tree, platform, jax.numpy))(tree)
    assert len(packed) == arrays
    for each in packed, pack(tree, platform):
        jax.tree.map(functools.partial(assert_array_equal, strict=True), unpack(each, tree), tree)


def test_capped_validation_takes_labelled_stretches_from_many_people(tmp_path):
    np.repeat(np.arange(960, dtype=np.float32), 3000).tofile(tmp_path / "signal")
    stages = np.int8(np.arange(900) // 7 % 5)
    nights = [LabelledNight("", str(i), "", False, "", stages, tmp_path / "signal", 60, 60) for i in range(150)]
    nights += [replace(nights[0], subject="a model's", checked=np.full(900, -1, np.int8))] * 150
    assert excerpts(nights[:6], 6000, 20) == nights[:6]
    assert excerpts(nights, 0, 20) == nights
    sample = excerpts(nights, 6000, 20)
    assert (sum(np.sum(each.truth >= 0) for each in sample), len({each.subject for each in sample}) > 60) == (
        6000,
        True,
    )
    assert len({each.first for each in sample}) == 15  # from all times of the night
    for each in sample[:5]:
        assert_array_equal((each.signal[:][:, 0] - 60) // 7 % 5, each.stages)


@pytest.mark.slow
def test_the_cap_applies_to_validation_and_not_to_the_test(cohort, tmp_path, monkeypatch):
    sizes, predict = [], Engine.predict

    def counting(engine, requests, stop):
        sizes.extend(sum(map(len, each.nights)) for each in requests.values())
        return predict(engine, requests, stop)

    monkeypatch.setattr(Engine, "predict", counting)
    config = sleepfc_jax.load_config(TINY, {"data.dir": cohort, "train.validation_epochs": 60})
    fold = RunFolder(sleepfc_jax.train(config, tmp_path, folds=[0]).path).fold(0)
    validations = len(fold.read_history()) - 1  # phase 2 begins with phase 1's best
    assert (sizes[:validations], sizes[-1]) == ([60] * validations, 120)


def test_a_save_runs_beside_the_fold_and_only_the_latest_of_each_phase_is_written():
    written, disk = [], threading.Event()
    with Saver(0, lambda: None) as saver:
        saver.hold(1, lambda: (disk.wait(), written.append("slow")))
        saver.save_if_due()
        for phase, name in (1, "dropped"), (1, "end of phase 1"), (2, "latest"):
            saver.hold(phase, lambda name=name: written.append(name))
        assert written == []
        disk.set()
    assert written == ["slow", "end of phase 1", "latest"]


@pytest.mark.slow
def test_a_save_that_fails_in_the_background_stops_the_run(sleepfc, tiny, tmp_path, monkeypatch):
    threads = []

    def broken(*_):
        threads.append(threading.current_thread().name)
        raise OSError(5, "Input/output error", "the disk")

    monkeypatch.setattr(Checkpoints, "save", broken)
    result = sleepfc("train", *tiny, "--config.checkpoint_seconds=0", "--folds=0", "--workdir", tmp_path)
    assert_refused(result, "the disk: Input/output error")
    assert (threads, "phase 2" in result[2]) == (["sleepfc-saver_0"], False)


@pytest.mark.parametrize(
    ("prepared_s", "idle_s", "remedy"), [(9, 9, "local disk"), (1, 9, "validate_every"), (1, 2, "")]
)
def test_devices_that_wait_much_get_one_warning_with_its_remedy(monkeypatch, caplog, prepared_s, idle_s, remedy):
    clock = SimpleNamespace(now=1)
    monkeypatch.setattr(timeline, "perf_counter", lambda: clock.now)
    line = timeline.Timeline()
    for _ in range(100):
        clock.now += idle_s
        assert line.run(lambda: setattr(clock, "now", clock.now + 6), prepared_s)[1].result() == 6
    assert line.share("data") + line.share("host") == pytest.approx(idle_s / (idle_s + 6), abs=0.01)
    assert [remedy in each.message for each in caplog.records] == [True] * bool(remedy)


@pytest.mark.slow
def test_the_script_for_an_accelerator_runs_on_a_cpu():
    command = [sys.executable, "-m", "benchmarks.devices.on_accelerator", "--steps=40"]
    table = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT).stdout
    assert "| Self-checks | passed | passed |" in table
    assert "on simulated nights" in table
