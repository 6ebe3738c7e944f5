"""A network disk: reads that fail for a moment, jobs that start together, and locks that hold on one host only."""

import errno
import fcntl
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import orbax.checkpoint as ocp
import pytest

from sleepfc_jax.data import cache
from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.files import shared_disk
from sleepfc_jax.formats.files.shared_disk import Lock
from sleepfc_jax.simulator import cohort as simulating
from sleepfc_jax.training.saving.checkpoints import Checkpoints
from sleepfc_jax.training.step import State
from sleepfc_jax.training.sweep.engine import Engine
from tests.builders import assert_refused

STALE = OSError(errno.ESTALE, "Stale file handle")


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(shared_disk, "PAUSES_S", (0, 0, 0))
    monkeypatch.setattr(shared_disk, "_BEAT_S", 0.02)


@pytest.fixture
def fold(trained, tmp_path):
    """It has all its checkpoints, and has not been tested."""
    fold = shutil.copytree(trained, tmp_path / "run") / "fold_00"
    (fold / "predictions.csv").unlink()
    return fold


@pytest.fixture
def command(tiny, tmp_path):
    return ["train", *tiny, "--workdir", tmp_path / "run", "--folds=0"]


def checkpoints(fold):
    return {path: (path.stat().st_ino, path.read_bytes()) for path in fold.glob("phase_*/**/*") if path.is_file()}


def failing(monkeypatch, owner, name, error, times, only=lambda *_: True):
    """Makes a method raise for its first calls. Returns a list that is empty once they have all happened."""
    method, left = getattr(owner, name), [error] * times

    def unreliable(*arguments, **options):
        if left and only(*arguments):
            raise left.pop()
        return method(*arguments, **options)

    monkeypatch.setattr(owner, name, unreliable)
    return left


def test_a_passing_read_error_costs_no_step(sleepfc, command, fold, trained, monkeypatch):
    before, left = checkpoints(fold), failing(monkeypatch, ocp.CheckpointManager, "restore", STALE, 3)
    status, _, err = sleepfc(*command)
    assert (status, left) == (0, [])
    assert "damaged" not in err
    assert checkpoints(fold) == before
    assert (fold / "predictions.csv").read_text() == (trained / "fold_00" / "predictions.csv").read_text()


@pytest.mark.parametrize(
    "error",
    [
        STALE,
        ValueError("FAILED_PRECONDITION: Error reading local file: Input/output error [os_error_code='5']"),
        TypeError("restore() got an unexpected keyword argument"),
    ],
    ids=["from Python", "from TensorStore", "from a new Orbax"],
)
def test_a_lasting_error_stops_the_run_and_changes_nothing(sleepfc, command, fold, monkeypatch, error):
    before = checkpoints(fold)
    failing(monkeypatch, ocp.CheckpointManager, "restore", error, 1000)
    assert_refused(sleepfc(*command), "could not be read", "Nothing was changed")
    assert checkpoints(fold) == before


def test_a_file_that_orbax_misses_is_not_damage_if_it_cannot_be_read(sleepfc, command, fold, monkeypatch):
    failing(monkeypatch, ocp.CheckpointManager, "restore", FileNotFoundError("metadata not found"), 1000)
    failing(monkeypatch, Path, "read_bytes", STALE, 1000, only=lambda path: path.name == "metadata")
    assert_refused(sleepfc(*command), "could not be read", "Stale file handle")


def test_a_folder_that_cannot_be_listed_is_not_empty(sleepfc, command, fold, monkeypatch):
    before, denied = checkpoints(fold), PermissionError(errno.EACCES, "Permission denied")
    with monkeypatch.context() as patch:
        for name in ("listdir", "scandir"):
            failing(patch, os, name, denied, 1000, only=lambda path=".": str(path).endswith("phase_1"))
        assert_refused(sleepfc(*command), "Permission denied")
    assert checkpoints(fold) == before


@pytest.mark.slow
def test_damaged_checkpoints_are_set_aside(sleepfc, command, fold, trained):
    damaged = {}
    for record in fold.glob("phase_2/*/record/metadata"):
        damaged[record.parts[-3]] = record.read_bytes()[:20]
        record.write_bytes(damaged[record.parts[-3]])
    status, _, err = sleepfc(*command)
    assert status == 0
    assert "this phase starts again" in err
    assert {path.parts[-3]: path.read_bytes() for path in fold.glob("phase_2/set-aside/*/record/metadata")} == damaged
    assert (fold / "predictions.csv").read_text() == (trained / "fold_00" / "predictions.csv").read_text()


@pytest.fixture
def phase(tmp_path):
    """Opens a phase's folder, which has checkpoints at steps 10 and 15, as a new run would."""

    def at(step):
        return State(np.array(step), {"weights": np.full(3, step)}, {}, (), None, np.zeros(2), np.zeros(()))

    def reopened():
        checkpoints = Checkpoints(tmp_path, None, at(0))
        return checkpoints.resume(), lambda step: checkpoints.save(at(step), [])

    _, save = reopened()
    save(10)
    save(15)
    return reopened


def test_a_damaged_checkpoint_is_kept_when_training_has_passed_it(phase, tmp_path):
    (tmp_path / "15" / "record" / "metadata").write_text("{")
    (latest, _), save = phase()
    save(20)
    assert latest.state.step == 10
    assert (tmp_path / "set-aside" / "15" / "record" / "metadata").read_text() == "{"


def test_a_run_that_was_shown_no_checkpoints_stops_when_they_appear(phase, tmp_path, monkeypatch):
    failing(monkeypatch, Path, "iterdir", FileNotFoundError(), 1)
    resumed, save = phase()
    with pytest.raises(InputError, match="later checkpoints"):
        save(5)
    assert (resumed, phase()[0][0].state.step) == (None, 15)


def test_a_save_outlasts_a_passing_error_and_loses_nothing_to_a_lasting_one(phase, monkeypatch):
    left = failing(monkeypatch, ocp.StandardCheckpointHandler, "finalize", STALE, 2)
    _, save = phase()
    save(20)
    left += [STALE] * 1000
    with pytest.raises(InputError, match="Stale file handle"):
        save(20)
    assert phase()[0][0].state.step == 20


def inodes(folder):
    return {path: path.stat().st_ino for path in folder.rglob("*") if path.suffix in (".f32", ".edf")}


def test_a_job_that_prepares_a_night_second_keeps_the_first_jobs_file(sleepfc, tiny, tmp_path, monkeypatch):
    command = "inspect", *tiny, f"--config.data.cache_dir={tmp_path}"
    sleepfc(*command)
    first = inodes(tmp_path)
    monkeypatch.setattr(cache, "_read_entry", lambda _: None)  # it had looked before the first job wrote
    assert sleepfc(*command)[0] == 0
    assert len(first) == 5
    assert inodes(tmp_path) == first


def test_a_job_that_simulates_a_night_second_keeps_the_first_jobs_file(tmp_path, monkeypatch):
    simulate, first, sizes = simulating._simulate, {}, {"subjects": 1, "hours": 0.1, "seed": 0, "complete": True}

    def overtaken(*arguments):
        monkeypatch.undo()
        simulating.write_cohort(tmp_path, **sizes)
        first.update(inodes(tmp_path))
        return simulate(*arguments)

    monkeypatch.setattr(simulating, "_simulate", overtaken)
    simulating.write_cohort(tmp_path, **sizes)
    assert len(first) == 1
    assert inodes(tmp_path) == first


COMPILE = """
import jax
from sleepfc_jax.training.sweep.runtime import compiling
with compiling("two programs"):
    print([jax.jit(lambda x: x * n)(2.0).item() for n in (3, 4)])
"""


@pytest.mark.slow
def test_a_torn_entry_of_compiled_code_is_repaired_and_the_others_are_kept(tmp_path):
    env = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    subprocess.run([sys.executable, "-c", COMPILE], env=env, check=True)
    torn, whole = sorted(tmp_path.glob("*lambda*-cache"))
    size, written = torn.stat().st_size, whole.stat().st_mtime_ns
    os.truncate(torn, size // 2)
    done = subprocess.run([sys.executable, "-c", COMPILE], env=env, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[6.0, 8.0]\n", "")
    assert torn.stat().st_size > 0.9 * size
    assert whole.stat().st_mtime_ns == written


@pytest.fixture(params=["on one host only", "not at all"])
def _weak_locks(request, monkeypatch):
    """Each thread is a host of its own."""

    def flock(*_):
        if request.param == "not at all":
            raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(socket, "gethostname", lambda: str(threading.get_ident()))


@pytest.mark.usefixtures("_weak_locks")
def test_two_hosts_never_train_one_fold(sleepfc, command, monkeypatch):
    train, second = Engine.train, []

    def start_another_job(*arguments):
        monkeypatch.setattr(Engine, "train", train)
        with ThreadPoolExecutor(1) as host:
            second.extend(host.submit(sleepfc, *command).result())
        raise MemoryError

    monkeypatch.setattr(Engine, "train", start_another_job)
    sleepfc(*command)
    assert "another process" in second[2]
    assert "has finished" not in second[2]


@pytest.mark.usefixtures("_weak_locks")
def test_hosts_that_start_together_take_turns(tmp_path):
    def count(_):
        with Lock(tmp_path).when_free():
            seen = len(list(tmp_path.glob("turn-*")))
            time.sleep(0.01)
            (tmp_path / f"turn-{seen}").touch()

    with ThreadPoolExecutor(6) as hosts:
        list(hosts.map(count, range(12)))
    assert len(list(tmp_path.glob("turn-*"))) == 12


def test_the_claim_of_a_host_that_was_killed_runs_out(sleepfc, command, fold):
    (claim := fold / ".claim.7").write_text("another host")
    os.utime(claim, (time.time() - 59.5,) * 2)
    assert "fold 0 has finished" in sleepfc(*command)[2]


def test_a_job_that_wakes_to_find_its_fold_taken_saves_nothing(sleepfc, command, tmp_path, monkeypatch):
    train, fold = Engine.train, tmp_path / "run" / "fold_00"

    def suspended(*arguments):
        (fold / ".claim.2").write_text("another host")
        return train(*arguments)

    monkeypatch.setattr(Engine, "train", suspended)
    _, out, err = sleepfc(*command)
    assert "taken over" in err
    assert "incomplete" in out
    assert not checkpoints(fold)
