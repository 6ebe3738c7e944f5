"""Keeps a night's review on disk. Every change is checked against the file, so no tab can silently undo another."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import filelock
import numpy as np

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.files.shared_disk import exists
from sleepfc_jax.formats.stored.reviewed_file import Review, read_review, write_review
from sleepfc_jax.stages import Stages

LIGHTS = ("lights_off", "lights_on")


class Change(NamedTuple):
    """An epoch and the reviewer's stage for it, or one of `LIGHTS` and its epoch. None means that it is not set."""

    target: int | str
    before: int | None
    after: int | None


class ConflictError(Exception):
    """Raised when a change was made on a page that no longer shows what the file holds."""


@dataclass(frozen=True)
class Store:
    path: Path
    model_stages: Stages
    first: Review
    """The review before anything has been saved."""

    def read(self) -> Review:
        """Returns the reviewer's stages, with the present model's in the other epochs."""
        if not exists(self.path):
            return self.first
        saved = read_review(self.path)
        if saved.recording_id not in (None, self.first.recording_id):
            raise InputError(self.path, "it is now the review of another recording", "Start `sleepfc review` again.")
        if len(saved.stages) != len(self.model_stages):
            cause = f"it has {len(saved.stages)} epochs, and the recording has {len(self.model_stages)}"
            raise InputError(self.path, cause, "Restore it from a copy, or rename it to start a new review.")
        return dataclasses.replace(saved, stages=np.where(saved.checked, saved.stages, self.model_stages))

    def apply(self, changes: Sequence[Change]) -> Review:
        """Saves all the changes or none. A change that is already saved is accepted, so a request can be repeated."""
        # The lock also holds against a second `sleepfc review` on the same folder.
        with filelock.FileLock(self.path.with_name(".review.lock"), timeout=10):
            review = self.read()
            values: dict[int | str, int | None] = {name: getattr(review, name) for name in LIGHTS}
            values |= {int(epoch): int(review.stages[epoch]) for epoch in np.flatnonzero(review.checked)}
            for target, before, after in changes:
                if values.get(target) not in (before, after):
                    what = f"Epoch {target}" if isinstance(target, int) else target.replace("_", "-").capitalize()
                    raise ConflictError(f"{what} was changed in another tab, so your change was not made.")
                values[target] = after
            review = self._with(values)
            if review.lights_on is not None and review.lights_on <= (review.lights_off or 0):
                raise ConflictError("Lights-on must come after lights-off, so your change was not made.")
            write_review(self.path, review)
        return review

    def _with(self, values: dict[int | str, int | None]) -> Review:
        stages, checked = self.model_stages.copy(), np.zeros(len(self.model_stages), bool)
        for epoch, stage in values.items():
            if isinstance(epoch, int) and stage is not None:
                stages[epoch], checked[epoch] = stage, True
        return Review(stages, checked, values["lights_off"], values["lights_on"], self.first.recording_id)
