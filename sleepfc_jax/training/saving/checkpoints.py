"""One phase's Orbax checkpoints. The latest two are kept, and so is the best state at the time of each."""

import logging
import shutil
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import orbax.checkpoint as ocp

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.stored.run_folder import Validation, saved_steps
from sleepfc_jax.formats.stored.versions import check_version
from sleepfc_jax.training.schedule import Schedule
from sleepfc_jax.training.step import State

VERSION = 1

log = logging.getLogger(__name__)


class Checkpoint(NamedTuple):
    state: State
    history: list[Validation]
    """Saved with the state, so that the two can never disagree."""


class Checkpoints:
    def __init__(self, folder: Path, schedule: Schedule, like: State) -> None:
        self._folder, self._schedule, self._like = folder.absolute(), schedule, like
        self._previous: set[int] = set()

    def resume(self) -> tuple[Checkpoint, State | None] | None:
        """Returns the latest undamaged checkpoint whose best state is also undamaged, and that state. It only reads."""
        for step in sorted(saved_steps(self._folder), reverse=True):
            try:
                latest = self._restore(step)
                best = self._best_state(latest)
            except InputError:
                raise
            except Exception as error:  # Orbax and TensorStore raise many types of error for a damaged file
                log.warning("%s is damaged, so an earlier state is used", self._folder / str(step))
                log.debug("%s", error)
            else:
                self._previous = self._needed(step, latest.history)
                return latest, best
        return None

    def save(self, state: State, history: Sequence[Validation]) -> None:
        step = int(state.step)
        # Any checkpoint at or after this step is damaged, or was saved before this step's validation.
        self._remove({old for old in saved_steps(self._folder) if old >= step})
        record = {"version": VERSION, "history": history, "checksum": _checksum(state, history)}
        try:
            with self._manager(writing=True) as manager:
                items = ocp.args.Composite(state=ocp.args.StandardSave(state), record=ocp.args.JsonSave(record))
                manager.save(step, args=items, force=True)
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError
            cause = "the disk is full" if "No space left" in str(error) else " ".join(str(error).split())[:200]
            remedy = "Make room and run the same command again; the earlier checkpoints are whole."
            raise InputError(self._folder, f"a checkpoint could not be saved ({cause})", remedy) from error
        needed = self._needed(step, history)
        self._remove(saved_steps(self._folder) - needed - self._previous)
        self._previous = needed

    def _best_state(self, latest: Checkpoint) -> State | None:
        if not latest.history:
            return None
        step = self._schedule.best(latest.history).step
        return latest.state if step == latest.state.step else self._restore(step).state

    def _restore(self, step: int) -> Checkpoint:
        with self._manager(writing=False) as manager:
            record = manager.restore(step, args=ocp.args.Composite(record=ocp.args.JsonRestore())).record
            check_version(self._folder / str(step), record["version"], VERSION)
            state = manager.restore(step, args=ocp.args.Composite(state=ocp.args.StandardRestore(self._like))).state
        checkpoint = Checkpoint(jax.tree.map(np.asarray, state), [Validation(*row) for row in record["history"]])
        if _checksum(*checkpoint) != record["checksum"]:
            raise ValueError("its checksum is wrong")
        return checkpoint

    def _needed(self, step: int, history: Sequence[Validation]) -> set[int]:
        return {step, self._schedule.best(history).step} if history else {step}

    def _remove(self, steps: set[int]) -> None:
        for step in steps:
            shutil.rmtree(self._folder / str(step))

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


def _checksum(state: State, history: Sequence[Validation]) -> int:
    """Orbax notices a missing file, but not every changed byte."""
    checksum = zlib.crc32(repr([tuple(row) for row in history]).encode())
    for leaf in jax.tree.leaves(state):
        checksum = zlib.crc32(np.asarray(leaf).tobytes(), checksum)
    return checksum
