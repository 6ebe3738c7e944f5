"""One fold's nights and phases, and what it can ask of its device."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from sleepfc_jax.analysis.metrics import Confusion, confusion_matrix
from sleepfc_jax.config.fields import training_seed
from sleepfc_jax.data.dataset import Dataset
from sleepfc_jax.data.folds import Split
from sleepfc_jax.data.labelled_night import LabelledNight, excerpts
from sleepfc_jax.data.windows import Floats, TrainingWindows
from sleepfc_jax.evaluator.readout import Readout
from sleepfc_jax.evaluator.staging import Stager
from sleepfc_jax.formats.files.atomic import write_json
from sleepfc_jax.formats.stored.run_folder import FoldFolder, Validation
from sleepfc_jax.stages import UNSCORED, Stages
from sleepfc_jax.training.fine_tuning import StartingModel
from sleepfc_jax.training.initial import Variables
from sleepfc_jax.training.monitor import History, Monitor
from sleepfc_jax.training.phase import Phase, plan_phases
from sleepfc_jax.training.readout import ReadoutFitter, Scores, head_losses, validation_scores
from sleepfc_jax.training.saving.background import Saver
from sleepfc_jax.training.step import Learner, State
from sleepfc_jax.training.sweep.engine import Predict, Train
from sleepfc_jax.training.sweep.scheduler import Device, FoldFailedError

_MOST_WATCHED = 4


@dataclass(frozen=True)
class Trained:
    """A network's variables, and how they do on the validation subjects."""

    variables: Variables
    logits: Sequence[Floats]
    scores: Scores
    readout: Readout = field(default_factory=Readout)


@dataclass
class Fold:
    number: int
    split: Split
    folder: FoldFolder
    config: ConfigDict
    record: dict[str, Any]
    dataset: Dataset
    learner: Learner
    batch_size: int
    """Phase 0 has a learner and a batch size of its own."""
    starting_model: StartingModel | None
    monitor: Monitor
    history: History
    device: Device
    saver: Saver

    def __post_init__(self) -> None:
        self.training, self.validation, self.test = map(self.dataset.of, self.split)
        # Without validation subjects, some training nights show the progress, and choose no state.
        human_first = sorted(self.training, key=lambda night: np.all(night.by_people == UNSCORED))
        watched = self.validation or human_first[:_MOST_WATCHED]
        train, tuned = self.config.train, None if self.validation else self.starting_model
        self._watched = excerpts(watched, train.validation_epochs, self.learner.window.epochs)
        self._readouts = ReadoutFitter(self.config, self.training, watched, tuned.readout if tuned else None)
        adaptation = self._readouts.adaptation if train.equalise else None
        self._windows = TrainingWindows(
            self.training + (tuned.rehearsal(self.stages) if tuned else []),
            self.learner.window,
            self.batch_size,
            oversample_human_labels=train.oversample_human_labels,
            augment=adaptation.equalised_by if adaptation else None,
        )
        self.phases = plan_phases(self.config, self._windows.steps_per_pass, is_validated=bool(self.validation))

    def seed(self, phase: Phase) -> list[int]:
        return [training_seed(self.config), self.number, phase.number]

    def take_steps(self, phase: Phase, state: State, until: int, history: Sequence[Validation]) -> State:
        batches = functools.partial(self._windows.batches, self.seed(phase))
        report, seconds = self.monitor.training(self.number, phase, history), self.config.checkpoint_seconds or math.inf
        state = self.device.train(
            Train(state, until, self._windows.signals, batches, phase.learning_rate, report, seconds)
        )
        if not state.is_finite():
            raise self._diverged(f"its loss became NaN or infinite by step {state.step} of phase {phase.number}")
        return state

    def validate(self, variables: Variables) -> Trained:
        logits = self._stager(variables, Readout(), "validating").logits([night.signal for night in self._watched])
        scores = validation_scores(self._watched, logits)
        if not np.isfinite(scores.loss):
            raise self._diverged("its validation loss is not finite")
        return Trained(variables, logits, scores)

    def head_losses(self, model: Trained) -> list[list[float]]:
        """Each head's loss on a sample of the training nights, and on the validation nights."""
        sample = self._training_sample
        logits = self._stager(model.variables, Readout(), "validating").logits([night.signal for night in sample])
        losses = [head_losses(sample, logits), head_losses(self._watched, model.logits)]
        return list(np.reshape(losses, (2, self.learner.window.votes, -1)).mean(1).tolist())

    @functools.cached_property
    def _training_sample(self) -> Sequence[LabelledNight]:
        return excerpts(self.training, sum(map(len, self._watched)), self.learner.window.epochs)

    def blended(self, model: Trained, state: State) -> Trained:
        """With gradient blending, each head counts in a prediction as much as it does in the loss."""
        if not self.learner.blends_heads:
            return model
        weights = tuple(np.tile(state.params["head_weights"], self.learner.window.votes).tolist())
        scores = validation_scores(self._watched, model.logits, weights)
        return replace(model, scores=scores, readout=Readout(head_weights=weights))

    def probabilities(
        self, variables: Variables, readout: Readout, nights: Sequence[LabelledNight], activity: str
    ) -> list[Floats]:
        return self._stager(variables, readout, activity).probabilities([night.signal for night in nights])

    def stages(self, variables: Variables, readout: Readout, nights: Sequence[LabelledNight]) -> list[Stages]:
        return list(map(readout.stages, self.probabilities(variables, readout, nights, "staging")))

    def validation_confusion(self, model: Trained) -> Confusion:
        """Unlike a phase's own validation, it includes the readout, so that readouts too can be chosen by it."""
        if model.readout.adaptation:
            staged = self.stages(model.variables, model.readout, self._watched)
        else:
            staged = [model.readout.stages(model.readout.probabilities(logits)) for logits in model.logits]
        return confusion_matrix(np.concatenate([night.truth for night in self._watched]), np.concatenate(staged))

    def finish(self, best: Mapping[int, Trained]) -> Trained:
        """Gives the device to the next fold, saves, and fits each phase's readout. It returns the last model."""
        self.device.release()
        self.saver.flush()
        fitted: dict[int, Readout] = {}
        for phase, model in best.items():
            if id(model) not in fitted:  # a phase may have kept its starting point
                stager = functools.partial(self._stager, model.variables)
                fitted[id(model)] = self._readouts.fit(self._watched, model.logits, stager, model.readout.head_weights)
            write_json(self.folder.readout(phase), fitted[id(model)].stored())
        return replace(model, readout=fitted[id(model)])

    def _stager(self, variables: Variables, readout: Readout, activity: str) -> Stager:
        report = self.monitor.predicting(self.number, activity)
        return Stager(
            lambda nights: self.device.predict(Predict(variables, nights, report)) if nights else [],
            self.learner.window,
            readout,
        )

    def _diverged(self, cause: str) -> FoldFailedError:
        remedy = "Check the signals' unit with `sleepfc inspect`, or lower the learning rate in a new workdir."
        return FoldFailedError(f"{self.folder.path}: {cause}, so it was stopped. {remedy}")
