"""A phase's progress, which is taken from its checkpoints and saved to them."""

import functools
from collections.abc import Sequence

import numpy as np

from sleepfc_jax.formats.stored.run_folder import RunFolder, Validation
from sleepfc_jax.training.blending import blending_weights
from sleepfc_jax.training.fold import Fold, Trained
from sleepfc_jax.training.losses import Table
from sleepfc_jax.training.phase import Phase
from sleepfc_jax.training.saving.checkpoints import Checkpoint, Checkpoints
from sleepfc_jax.training.saving.record import check_not_replaced
from sleepfc_jax.training.step import State
from sleepfc_jax.training.sweep.runtime import compiling


class Progress:
    """The latest state, the validations so far and the best model. Without a checkpoint, it begins at `start`."""

    def __init__(self, fold: Fold, phase: Phase, start: Trained | None, weights: Table) -> None:
        self._fold, self._phase = fold, phase
        self._checkpoints = Checkpoints(fold.folder.checkpoints(phase.number), phase, fold.learner.blank_state)
        self._best: Trained | State | None = start
        self._best_checkpoint: Checkpoint | None = None
        self._saved = -1, 0
        self.history: list[Validation] = []
        if resumed := self._checkpoints.resume():
            (self.state, self.history), self._best = resumed
            self._saved = int(self.state.step), len(self.history)
            self._queue_save()  # which only writes the history
        elif start:
            self.state = fold.learner.start(start.variables, weights, fold.seed(phase), phase.first_rate)
            self.history = [start.scores.row(phase.number, 0, None)]
            self._best_checkpoint = Checkpoint(self.state, list(self.history))
        else:
            with compiling("the model's initial weights"):
                variables = fold.learner.init(fold.seed(phase)[:2], fold.config.train.initial_weights)
            self.state = fold.learner.start(variables, weights, fold.seed(phase), phase.first_rate)

    @property
    def best(self) -> Trained:
        assert self._best
        if isinstance(self._best, Trained):
            return self._best
        return self._fold.blended(self._fold.validate(self._best.variables), self._best)

    def advance(self, state: State) -> None:
        self.state = state
        # Nothing is saved before a step has run. If memory runs out, the user can then still change the config.
        if state.step:
            self._queue_save(may_wait=int(state.step) == self._phase.next_validation(self.history))

    def record(self, state: State, model: Trained) -> None:
        step, fold = int(state.step), self._fold
        train_loss = float(state.loss_total) / (step - (self.history[-1].step if self.history else 0))
        row = model.scores.row(self._phase.number, step, train_loss)
        if fold.learner.blends_heads and fold.validation:
            row = row._replace(head_losses=fold.head_losses(model))
            weights = blending_weights([*self.history, row], fold.config.train.gradient_blending)
            state = state.replace(params=state.params | {"head_weights": weights})
            model = fold.blended(model, state)
            row = model.scores.row(*row[:3])._replace(head_losses=row.head_losses)
        self.history.append(row)
        self.state = state.replace(loss_total=np.zeros((), np.float32))
        if is_best := self._phase.best(self.history) is row:
            self._best, self._best_checkpoint = model, Checkpoint(self.state, list(self.history))
        fold.monitor.validated(fold.number, row, is_best=is_best, is_held_out=bool(fold.split.validation))
        self._queue_save()

    def _queue_save(self, *, may_wait: bool = False) -> None:
        """A state that is about to be validated waits for that, unless the fold is stopped."""
        checkpoints = [*filter(None, [self._best_checkpoint]), Checkpoint(self.state, list(self.history))]
        self._fold.saver.hold(self._phase.number, functools.partial(self._save, checkpoints))
        if not may_wait:
            self._fold.saver.save_if_due()

    def _save(self, checkpoints: Sequence[Checkpoint]) -> None:
        """It may run in the saver's thread."""
        for state, history in checkpoints:
            if self._saved < (position := (int(state.step), len(history))):
                if self._saved[0] < 0:
                    check_not_replaced(RunFolder(self._fold.folder.path.parent), self._fold.record)
                self._checkpoints.save(state, history)
                self._saved = position
        self._fold.history.add(checkpoints[-1].history)
