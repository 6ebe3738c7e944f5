"""One fold from start to finish: its phases, its exported model and its test predictions."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from ml_collections import ConfigDict

from sleepfc_jax.data.dataset import Dataset, stage_counts
from sleepfc_jax.data.folds import Split
from sleepfc_jax.data.labelled_night import Epochs, LabelledNight
from sleepfc_jax.data.windows import Floats, TrainingWindows
from sleepfc_jax.evaluator.adaptation import Adaptation, night_powers
from sleepfc_jax.evaluator.readout import Readout
from sleepfc_jax.formats.files.atomic import write_json
from sleepfc_jax.formats.files.shared_disk import Lock
from sleepfc_jax.formats.stored.model_file import write_model
from sleepfc_jax.formats.stored.run_folder import FoldFolder, RunFolder, Validation, write_predictions
from sleepfc_jax.stages import UNSCORED
from sleepfc_jax.training.exported import StartingModel
from sleepfc_jax.training.fine_tuning import compare_with_start
from sleepfc_jax.training.initial import Variables
from sleepfc_jax.training.losses import loss_weights
from sleepfc_jax.training.monitor import History, Monitor
from sleepfc_jax.training.readout import (
    Scores,
    calibrated,
    fit_adaptation,
    fit_readout,
    validation_scores,
    with_decoder,
)
from sleepfc_jax.training.saving.checkpoints import Checkpoints
from sleepfc_jax.training.saving.export import model_file
from sleepfc_jax.training.saving.record import check_not_replaced
from sleepfc_jax.training.schedule import Schedule
from sleepfc_jax.training.step import Batch, Learner, State
from sleepfc_jax.training.sweep.engine import FoldFailedError, Predict, Task, Train
from sleepfc_jax.training.sweep.runtime import compiling

T = TypeVar("T")
_MOST_WATCHED = 4
_KEPT_CHANGE = 0.5
"""Part of the way to the fine-tuned weights keeps most of the gain, and loses less elsewhere (Wortsman et al. 2022)."""

log = logging.getLogger(__name__)


class Start(NamedTuple):
    """What a fold begins with: nothing, the variables of a model to fine-tune, or the result of its phase 0."""

    variables: Variables | None = None
    history: Sequence[Validation] = ()


class _TakenOverError(Exception):
    """Ends a fold's task without saving."""


@dataclass(frozen=True)
class Fold:
    number: int
    split: Split
    folder: FoldFolder
    config: ConfigDict
    record: dict[str, Any]
    dataset: Dataset
    learner: Learner
    monitor: Monitor
    start: Start
    starting_model: StartingModel | None = None
    rehearsed: Sequence[LabelledNight] = ()

    def pretrain(self) -> Task[Start | None]:
        """Runs phase 0. The fold's config and learner must be those of that phase."""
        return self._alone(self._pretrain)

    def run(self) -> Task[None]:
        """Trains the paper's phases, and tests the fold."""
        return self._alone(self._train_and_test)

    def _alone(self, work: Callable[[History], Task[T]]) -> Task[T | None]:
        """Does the work, unless another process has the fold or has finished it."""
        self.folder.path.mkdir(exist_ok=True)
        with (lock := Lock(self.folder.path)).if_free() as is_free:
            if not is_free:
                log.warning("%s is being trained by another process, so this process skips it", self.folder.path)
            if not is_free or self.folder.finished:
                return None
            with closing(History(self.folder, tensorboard=self.config.train.tensorboard)) as published:
                return (yield from self._while_held(lock, work(published)))

    def _while_held(self, lock: Lock, task: Task[T]) -> Task[T | None]:
        """A task writes only between two requests, so it gets no answer once the fold has gone to another process."""
        answer = None
        with closing(task), suppress(_TakenOverError):
            while True:
                try:
                    request = task.send(answer)
                except StopIteration as end:
                    return cast(T, end.value)
                try:
                    answer = yield request
                finally:
                    if lock.is_lost:
                        log.warning("%s has been taken over by another process", self.folder.path)
                        task.throw(_TakenOverError())  # closing it would make it save
        return None

    def _pretrain(self, published: History) -> Task[Start]:
        variables, _, _ = yield from self._phase(0, None, None, published)
        self.monitor.paused(self.number)
        return Start(variables, published.rows)

    def _train_and_test(self, published: History) -> Task[None]:
        variables, scores = self.start.variables, None
        if self.start.history:
            published.add(self.start.history)
        if variables:
            scores, _ = yield from self._validate(variables)
        if not self.split.validation:
            log.warning(
                "fold %d has too few people's labels to hold any out, so it trains for a fixed time", self.number
            )
        # Phase 2 weighs the mistakes that were made on the validation subjects.
        for phase in range(1, self.config.train.phases + 1 if self.split.validation else 2):
            variables, scores, readout = yield from self._phase(phase, variables, scores, published)

        assert variables
        file = model_file(self.record, self.split._asdict(), variables, readout.stored(), self.number, phase)
        if self.starting_model:
            file.provenance["against_start"] = yield from self._compare(self.starting_model, variables, readout)
        write_model(self.folder.model, file)
        nights = self.dataset.of(self.split.test)
        probabilities = yield from self._probabilities(variables, readout, nights, "testing")
        predictions = (
            night.predictions(readout.stages(each), each, self.number)
            for night, each in zip(nights, probabilities, strict=True)
        )
        write_predictions(self.folder.predictions, predictions)
        self.monitor.finished(self.number)

    def _compare(self, start: StartingModel, variables: Variables, readout: Readout) -> Task[dict[str, Any]]:
        """Stages the validation subjects as the starting model and the new one would when they score a night."""
        nights, staged = self.dataset.of(self.split.validation), []
        for own, its_readout in ((start.variables, start.readout), (variables, readout)) if nights else ():
            probabilities = yield from self._probabilities(own, its_readout, nights, "comparing")
            staged.append(list(map(its_readout.stages, probabilities)))
        is_same = all(jax.tree.leaves(jax.tree.map(np.array_equal, start.variables, variables)))
        if is_same and self.split.test:
            log.warning("fold %d: no step improved on the starting model, so the fold has its weights", self.number)
        return compare_with_start(nights, *staged) | {"unchanged": is_same}

    def _phase(
        self, phase: int, start: Variables | None, scores: Scores | None, published: History
    ) -> Task[tuple[Variables, Scores, Readout]]:
        """Trains the phase, resuming from any checkpoints, and fits the readout of its best variables."""
        variables = yield from self._train(phase, start, scores, published)
        scores, logits = yield from self._validate(variables)
        readout = yield from self._fit_readout(variables, logits)
        write_json(self.folder.readout(phase), readout.stored())
        return variables, scores, readout

    def _train(self, phase: int, start: Variables | None, scores: Scores | None, published: History) -> Task[Variables]:
        """Returns the phase's best variables. If `start` is already trained, it is a candidate, with these `scores`."""
        nights, seed = self.dataset.of(self.split.train), [self.config.seed, self.number, phase]
        size, even = self.config.train.batch_size, self.record["format_version"] > 3
        altered = self._adaptation.equalised_by if self.config.train.equalise and self._adaptation else None
        windows = TrainingWindows(
            [*nights, *(yield from self._rehearsal())], self.learner.window, size, seed, even=even, altered=altered
        )
        schedule = Schedule.of(self.config.train, phase, windows.steps_per_pass)
        schedule = schedule if self.split.validation else schedule.unvalidated()
        checkpoints = Checkpoints(self.folder.checkpoints(phase), schedule, self.learner.blank_state)

        history: list[Validation] = []
        best: State | None = None
        if resumed := checkpoints.resume():
            (state, history), best = resumed
        else:
            weights = loss_weights(
                self.config, stage_counts(nights), scores.confusion if scores and phase > 1 else None
            )
            if start is None:
                with compiling("the model's initial weights"):
                    start = self.learner.init(seed[:2], self.config.train.initial_weights)
            state = self.learner.start(start, weights, seed)
            if scores:
                history, best = [Validation(phase, 0, None, scores.loss, scores.accuracy)], state
        published.add(history)

        def batch(step: int) -> Batch:
            return Batch._make((*windows.batch(step), np.float32(schedule.learning_rate(step))))

        while not schedule.finished(history):
            until = schedule.next_validation(history)
            if state.step < until:
                trained = yield Train(state, until, batch, self.monitor.training(self.number, schedule, history))
                if state.step == 0:
                    # Save only after a step has run. If memory runs out, the user can then still change the config.
                    check_not_replaced(RunFolder(self.folder.path.parent), self.record)
                    if history:
                        checkpoints.save(state, history)
                state = trained
                self._check_finite(phase, state)
            if state.step == until:
                ends_unchecked = schedule.monitor == "last" and until == schedule.max_steps
                kept = (
                    state.part_way(start, _KEPT_CHANGE) if ends_unchecked and self.starting_model and start else state
                )
                try:
                    scores, _ = yield from self._validate(kept.variables)
                except GeneratorExit:  # stopped while validating
                    checkpoints.save(state, history)
                    raise
                train_loss = float(state.loss_total) / (until - (history[-1].step if history else 0))
                history.append(Validation(phase, until, train_loss, scores.loss, scores.accuracy))
                state = kept.replace(loss_total=np.zeros((), np.float32))
                best = state if schedule.best(history).step == until else best
                self.monitor.validated(
                    self.number, history[-1], is_best=best is state, is_held_out=bool(self.split.validation)
                )
            checkpoints.save(state, history)
            published.add(history)
        assert best is not None
        return best.variables

    def _rehearsal(self) -> Task[list[LabelledNight]]:
        """Returns the rehearsed nights with the starting model's stages, if this fold needs them."""
        if self.split.validation or not (self.rehearsed and (start := self.starting_model)):
            return []
        probabilities = yield from self._probabilities(start.variables, start.readout, self.rehearsed, "staging")
        return [
            dataclasses.replace(night, stages=start.readout.stages(own), model_labelled=True)
            for night, own in zip(self.rehearsed, probabilities, strict=True)
        ]

    def _fit_readout(self, variables: Variables, validation_logits: Sequence[Floats]) -> Task[Readout]:
        if self.starting_model and not self.split.validation:
            return self.starting_model.readout  # one that was fitted to the training labels would be too sure
        training, validation = self.dataset.of(self.split.train), self._watched
        readout = fit_readout(self.config, validation, validation_logits)
        readout = dataclasses.replace(readout, adaptation=self._adaptation)
        if readout.adaptation and not self.config.adaptation.temperature:
            unrefined = yield from self._unrefined(variables, readout, validation, "calibrating")
            readout = dataclasses.replace(readout, adaptation=calibrated(readout.adaptation, validation, unrefined))
        if self.config.decoder == "none":
            return readout
        probabilities = yield from self._probabilities(variables, readout, training, "fitting the decoder")
        return with_decoder(readout, self.config, training, probabilities)

    def _probabilities(
        self, variables: Variables, readout: Readout, nights: Sequence[LabelledNight], activity: str
    ) -> Task[list[Floats]]:
        """Returns what the exported model's `Network.probabilities` would, but runs the network on the device."""
        unrefined = yield from self._unrefined(variables, readout, nights, activity)
        if not readout.adaptation:
            return unrefined
        return list(map(readout.adaptation.refined, map(night_powers, nights), unrefined))

    def _unrefined(
        self, variables: Variables, readout: Readout, nights: Sequence[Epochs], activity: str
    ) -> Task[list[Floats]]:
        """Returns the network's probabilities for each night, after any equalising of its spectrum."""
        if readout.adaptation and (survey := readout.adaptation.survey(nights, self.learner.window.epochs)):
            logits = yield from self._predict(variables, survey, activity)
            nights = readout.adaptation.equalised(survey, [readout.probabilities(each) for each in logits])
        logits = yield from self._predict(variables, nights, activity)
        return [readout.probabilities(each) for each in logits]

    @functools.cached_property
    def _adaptation(self) -> Adaptation | None:
        if self.starting_model and not self.split.validation:
            return self.starting_model.readout.adaptation
        return fit_adaptation(self.config.adaptation, self.dataset.of(self.split.train), self.record["format_version"])

    @property
    def _watched(self) -> list[LabelledNight]:
        """The validation nights. Without any, some training nights show the progress, and choose no state."""
        training = sorted(self.dataset.of(self.split.train), key=lambda night: np.all(night.by_people == UNSCORED))
        return self.dataset.of(self.split.validation) or training[:_MOST_WATCHED]

    def _validate(self, variables: Variables) -> Task[tuple[Scores, list[Floats]]]:
        nights = self._watched
        logits = yield from self._predict(variables, nights, "validating")
        scores = validation_scores(nights, logits)
        if not np.isfinite(scores.loss):
            raise self._diverged("its validation loss is not finite")
        return scores, logits

    def _predict(self, variables: Variables, nights: Sequence[Epochs], activity: str) -> Task[list[Floats]]:
        logits: list[Floats] = yield Predict(variables, nights, self.monitor.predicting(self.number, activity))
        return logits

    def _check_finite(self, phase: int, state: State) -> None:
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state.loss_total, state.variables))):
            raise self._diverged(f"its loss became NaN or infinite by step {state.step} of phase {phase}")

    def _diverged(self, cause: str) -> FoldFailedError:
        remedy = "Check the signals' unit with `sleepfc inspect`, or lower the learning rate in a new workdir."
        return FoldFailedError(f"{self.folder.path}: {cause}, so it was stopped. {remedy}")
