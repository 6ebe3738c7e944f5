"""One phase's Orbax checkpoints. The latest two are kept, and so is the best state at the time of each."""

import errno
import itertools
import json
import logging
import os
import re
import shutil
import time
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import orbax.checkpoint as ocp

from sleepfc_jax.errors import InputError, one_line
from sleepfc_jax.formats.files import shared_disk
from sleepfc_jax.formats.stored.night_files import numbered
from sleepfc_jax.formats.stored.run_folder import Validation, saved_steps
from sleepfc_jax.formats.stored.versions import check_version
from sleepfc_jax.training.phase import Phase
from sleepfc_jax.training.step import State

VERSION = 1
_DECISIVE = 5
"""Training depends on so many of a validation's fields. Earlier releases read only those, so the rest lie apart."""
_SET_ASIDE = "set-aside"
_BAD_CONTENT = re.compile(r"([A-Z_]+: )?Error (opening|reading) |pytree structure|its checksum")
_NOT_ITS_FAULT = ("RESOURCE_EXHAUSTED", *(os.strerror(code) for code in errno.errorcode if code != errno.ENOENT))
"""TensorStore words all its errors alike, but passes on the system's own text."""

log = logging.getLogger(__name__)


class Checkpoint(NamedTuple):
    state: State
    history: list[Validation]
    """Saved with the state, so that the two can never disagree."""


class _DamagedError(Exception):
    """The checkpoint's files can be read, and are not what was saved."""


class Checkpoints:
    def __init__(self, folder: Path, phase: Phase, like: State) -> None:
        self._folder, self._phase, self._like = folder.absolute(), phase, like
        self._previous: set[int] = set()
        self._damaged: set[int] = set()
        self._passed_over: set[int] = set()

    def resume(self) -> tuple[Checkpoint, State | None] | None:
        """Returns the latest undamaged checkpoint whose best state is also undamaged, and that state. It only reads."""
        for step in sorted(saved_steps(self._folder), reverse=True):
            with suppress(_DamagedError):
                latest = self._restore(step)
                best = self._best_state(latest)
                self._previous = self._needed(step, latest.history)
                return latest, best
            self._passed_over.add(step)
        if self._passed_over:
            log.warning("%s has no checkpoint that can be resumed, so this phase starts again", self._folder)
        return None

    def save(self, state: State, history: Sequence[Validation]) -> None:
        step = int(state.step)
        found = saved_steps(self._folder)
        if unusable := found & self._passed_over:
            for old in unusable:
                self._set_aside(old)
            log.warning("%s now holds the checkpoints that could not be resumed", self._folder / _SET_ASIDE)
        self._passed_over.clear()
        found -= unusable
        if any(old >= step for old in found - self._previous):
            cause = "it has later checkpoints, which the disk did not list when this run began"
            raise InputError(self._folder, cause, "Run the same command again to resume from them.")
        # A step is saved again after its validation.
        replaced = self._set_aside(step) if step in found else None
        try:
            self._write(state, history)
        finally:
            if replaced and step not in saved_steps(self._folder):
                replaced.rename(self._folder / str(step))
        needed = self._needed(step, history)
        for folder in filter(None, [replaced, *map(self._set_aside, found - needed - self._previous)]):
            shutil.rmtree(folder, ignore_errors=True)  # NFS keeps a file that another job is reading
        with suppress(OSError):
            (self._folder / _SET_ASIDE).rmdir()
        self._previous = needed

    def _write(self, state: State, history: Sequence[Validation]) -> None:
        record = {
            "version": VERSION,
            "history": [row[:_DECISIVE] for row in history],
            "checksum": _checksum(state, history),
        }
        record["more_metrics"] = [row[_DECISIVE:] for row in history]
        items = ocp.args.Composite(state=ocp.args.StandardSave(_stored(state)), record=ocp.args.JsonSave(record))
        for pause in (0, *shared_disk.PAUSES_S):
            time.sleep(pause)
            try:
                with self._manager(writing=True) as manager:
                    if int(state.step) not in manager.all_steps():  # an error may have come after the last write
                        manager.save(int(state.step), args=items, force=True)
                return
            except (OSError, ValueError) as error:  # TensorStore reports the system's errors as ValueError
                failure, is_full = error, "No space left" in str(error)
                if is_full:
                    break
        cause = f"a checkpoint could not be saved ({'the disk is full' if is_full else one_line(failure)})"
        remedy = f"{'Make room' if is_full else 'Check the disk'} and run the same command again"
        raise InputError(self._folder, cause, f"{remedy}; the earlier checkpoints are whole.") from failure

    def _best_state(self, latest: Checkpoint) -> State | None:
        if not latest.history:
            return None
        step = self._phase.best(latest.history).step
        return latest.state if step == latest.state.step else self._restore(step).state

    def _restore(self, step: int) -> Checkpoint:
        """A checkpoint counts as damaged only if its content is at fault at every try."""
        folder, errors = self._folder / str(step), []
        if step in self._damaged:
            raise _DamagedError
        for pause in (0, *shared_disk.PAUSES_S):
            time.sleep(pause)
            try:
                return self._read(step)
            except (InputError, MemoryError):
                raise
            except Exception as error:  # Orbax and TensorStore raise many types of error
                log.debug("%s", error)
                errors.append(error)
        if doubt := next(itertools.filterfalse(_blames_the_content, errors), None) or _read_error(folder):
            remedy = (
                "Nothing was changed. Run the same command again when the disk works. If the folder is lost for good, "
                "move it away, and the training that depends on it will be repeated."
            )
            raise InputError(folder, f"this checkpoint could not be read ({one_line(doubt)})", remedy) from doubt
        log.warning("%s is damaged, so an earlier checkpoint is used", folder)
        self._damaged.add(step)
        raise _DamagedError

    def _read(self, step: int) -> Checkpoint:
        with self._manager(writing=False) as manager:
            record = manager.restore(step, args=ocp.args.Composite(record=ocp.args.JsonRestore())).record
            check_version(self._folder / str(step), record["version"], VERSION)
            like = ocp.args.StandardRestore(_stored(self._like))
            fields = dict(manager.restore(step, args=ocp.args.Composite(state=like)).state)
        state = State(collections={kind: fields.pop(kind) for kind in self._like.collections}, **fields)
        rows = itertools.zip_longest(record["history"], record.get("more_metrics", ()), fillvalue=())
        checkpoint = Checkpoint(jax.tree.map(np.asarray, state), [Validation(*row, *more) for row, more in rows])
        if _checksum(*checkpoint) != record["checksum"]:
            raise ValueError("its checksum is wrong")
        return checkpoint

    def _needed(self, step: int, history: Sequence[Validation]) -> set[int]:
        return {step, self._phase.best(history).step} if history else {step}

    def _set_aside(self, step: int) -> Path:
        (aside := self._folder / _SET_ASIDE).mkdir(exist_ok=True)
        free = next(aside / name for name in numbered(str(step)) if not shared_disk.exists(aside / name))
        return (self._folder / str(step)).rename(free)

    def _manager(self, *, writing: bool) -> Any:
        if writing:
            self._folder.mkdir(parents=True, exist_ok=True)
        # A fold belongs to one process, which must not wait for other hosts.
        alone = ocp.options.MultiprocessingOptions(
            primary_host=jax.process_index(), active_processes={jax.process_index()}
        )
        options = ocp.CheckpointManagerOptions(
            create=False,
            enable_async_checkpointing=False,
            cleanup_tmp_directories=writing,
            multiprocessing_options=alone,
        )
        return ocp.CheckpointManager(self._folder, options=options)


def _stored(state: State) -> dict[str, Any]:
    """Each collection is stored beside the other fields."""
    return {name: value for name, value in vars(state).items() if name != "collections"} | state.collections


def _blames_the_content(error: Exception) -> bool:
    if isinstance(error, FileNotFoundError | KeyError | json.JSONDecodeError | UnicodeDecodeError):
        return True
    text = str(error.__cause__ or error)
    return bool(_BAD_CONTENT.match(text)) and not any(words in text for words in _NOT_ITS_FAULT)


def _read_error(path: Path) -> OSError | None:
    """Reads every file, because Orbax may take one that it can't read for a missing one."""
    try:
        if path.is_dir():
            return next(filter(None, map(_read_error, path.iterdir())), None)
        path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        return error
    return None


def _checksum(state: State, history: Sequence[Validation]) -> int:
    """Orbax notices a missing file, but not every changed byte."""
    checksum = zlib.crc32(repr([row[:_DECISIVE] for row in history]).encode())
    for leaf in jax.tree.leaves(state):
        checksum = zlib.crc32(np.asarray(leaf).tobytes(), checksum)
    return checksum
