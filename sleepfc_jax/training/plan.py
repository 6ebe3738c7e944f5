"""Plans and runs the two kinds of training: cross-validation, and fitting one model for scoring."""

import functools
import logging
import math
import shutil
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
from ml_collections import ConfigDict

from sleepfc_jax.config.checks import check_labels
from sleepfc_jax.config.fields import in_phase, phases
from sleepfc_jax.data.cache import cache_folder
from sleepfc_jax.data.dataset import SIZE, Dataset, dataset_for
from sleepfc_jax.data.folds import Split, Splitter
from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.files.atomic import atomic_path
from sleepfc_jax.formats.stored.run_folder import RunFolder, Validation
from sleepfc_jax.models.layers import platform
from sleepfc_jax.models.layers.kernels import library
from sleepfc_jax.training.code_hashes import Code
from sleepfc_jax.training.fine_tuning import StartingModel, inherit_architecture, with_rehearsal
from sleepfc_jax.training.fold import Fold
from sleepfc_jax.training.initial import Variables
from sleepfc_jax.training.model_checks import checked_learner, graph_warning
from sleepfc_jax.training.monitor import History, Monitor
from sleepfc_jax.training.protocol import pretrain, train_and_test
from sleepfc_jax.training.saving.background import Saver
from sleepfc_jax.training.saving.record import check_workdir, open_run
from sleepfc_jax.training.saving.upgrade import as_begun
from sleepfc_jax.training.step import Learner
from sleepfc_jax.training.sweep.devices import DataParallel, FoldPerDevice, Placement
from sleepfc_jax.training.sweep.engine import Engine
from sleepfc_jax.training.sweep.fast_paths import checked
from sleepfc_jax.training.sweep.feeding import Resident, should_be_resident
from sleepfc_jax.training.sweep.hosts import ALONE, Host
from sleepfc_jax.training.sweep.runtime import check_accelerator, explaining_lack_of_memory, keep_compiled_code
from sleepfc_jax.training.sweep.scheduler import Device, FoldFailedError, sweep

log = logging.getLogger(__name__)


class _Start(NamedTuple):
    """What a fold begins with: nothing, the variables of a model to fine-tune, or the result of its phase 0."""

    variables: Variables | None
    history: Sequence[Validation] = ()


@dataclass(frozen=True)
class Plan:
    """A run whose input has been checked. Nothing has been written to its folder yet."""

    command: str
    config: ConfigDict
    run: RunFolder
    learner: Learner
    dataset: Dataset
    splits: Sequence[Split]
    folds: Sequence[int]
    placement: Placement
    starting_model: StartingModel | None
    code: Code | None

    def open(self) -> dict[str, Any]:
        """Creates the run's folder or reopens it, and returns its record."""
        init = self.starting_model.record if self.starting_model else None
        return open_run(self.run, self.command, self.config, self.code, self.dataset, self.splits, init, self._compute)

    @functools.cached_property
    def _checked(self) -> tuple[Placement, dict[str, str]]:
        return checked(self.placement, (Learner.of(in_phase(self.config, phase)) for phase in phases(self.config)))

    @functools.cached_property
    def _compute(self) -> dict[str, Any] | None:
        if not self.folds:
            return None
        placement, faults = self._checked
        paths = sorted({call.path for call in self.learner.attention_calls(placement.target)})
        with platform.tracing_for(placement.target):
            compute = {"device": placement.devices[0].device_kind, "attention": paths, "cpu_kernels": library.usable()}
        return compute | ({"failed_checks": faults} if faults else {})

    def train(self, stop: threading.Event | None = None) -> list[FoldFailedError]:
        """Trains the planned folds, and returns the errors of those that failed."""
        run, record, stop = self.run, self.open(), stop or threading.Event()
        starts = dict.fromkeys(self.folds, _Start(self.starting_model.variables if self.starting_model else None))
        failures: list[FoldFailedError] = []
        self._announce()
        sweep_of = functools.partial(self._sweep, record, self._resident(), stop)
        if 0 in phases(self.config):
            # Devices that run together share one program, so phase 0 of all the folds is a sweep of its own.
            starts, failures = sweep_of(lambda fold, _: pretrain(fold), range(1), starts)
        failures += sweep_of(train_and_test, range(1, self.config.train.phases + 1), starts)[1]
        if self.command == "fit" and run.fold(0).finished:
            with atomic_path(run.model) as draft:
                shutil.copyfile(run.fold(0).model, draft)
        return failures

    def _announce(self) -> None:
        if self.folds:
            counts = len(self.folds), self.placement.slots
            what = "one model" if self.command == "fit" else "{} of the folds, {} at a time,".format(*counts)
            log.info("Training %s on %s. Compiling first.", what, jax.default_backend())
        kept = ", and keeps the starting model's readout except where the config differs from its defaults"
        splits = self.run.read_splits()
        for fold in (fold for fold in self.folds if not splits[fold]["validation"]):
            cause = f"fold {fold} has too few human labels for a validation set"
            log.warning("%s, so it trains for a fixed number of steps%s", cause, kept if self.starting_model else "")

    def _resident(self) -> Resident | None:
        nights = [lead.signal for night in self.dataset.nights for lead in night.leads]
        epochs = sum(len(night.rows) for night in nights) * self.learner.window.channels
        if not (self.folds and should_be_resident(self.config.resident, epochs, self.placement.devices[0])):
            return None
        with explaining_lack_of_memory(self.config, self.run):
            return Resident(nights, self.placement)

    def _sweep(
        self,
        record: dict[str, Any],
        resident: Resident | None,
        stop: threading.Event,
        work: Callable[[Fold, Variables | None], Variables | None],
        own_phases: range,
        starts: Mapping[int, _Start],
    ) -> tuple[dict[int, _Start], list[FoldFailedError]]:
        """Does the work for each fold that has a start. Its phases must all train on the same windows."""
        if not starts:
            return {}, []
        config, run, dataset = in_phase(self.config, own_phases[0]), self.run, self.dataset
        learner, splits = Learner.of(config), [Split(**stored) for stored in run.read_splits()]
        engine = Engine(learner, self._checked[0], config.train.batch_size, resident)
        monitor = Monitor(self.config, own_phases, folds=len(starts), slots=engine.slots, simulated=dataset.simulated)
        shared = self.config, record, dataset, learner, config.train.batch_size, self.starting_model, monitor

        def on_fold(k: int, device: Device) -> _Start:
            history = History(run.fold(k), starts[k].history, tensorboard=config.train.tensorboard)
            with closing(history), Saver(config.checkpoint_seconds, device.check_lock) as saver:
                fold = Fold(k, splits[k], run.fold(k), *shared, history, device, saver)
                return _Start(work(fold, starts[k].variables), history.rows)

        with explaining_lack_of_memory(config, run, own_phases[0]):
            outcome = sweep(on_fold, {k: run.fold(k) for k in starts}, engine, stop)
        log.debug("Time spent waiting for data: %f; for the host: %f", *map(engine.timeline.share, ("data", "host")))
        return outcome


def plan_cross_validation(
    config: ConfigDict,
    workdir: Path,
    *,
    folds: Sequence[int] | None = None,
    host: Host = ALONE,
    load: Callable[[ConfigDict], Dataset] = dataset_for,
) -> Plan:
    """Plans to train and test this host's share of `folds`, leaving out those that have finished."""
    if not (config.cv.by_dataset or config.cv.splits):  # the number of folds is known before the data is read
        _wanted_folds(folds, config.cv.folds)
    run = RunFolder(workdir)
    config, learner, start, code, dataset = _prepare(config, run, "train", load)
    splits = dataset.splits(config)
    wanted = _wanted_folds(folds, len(splits))
    if start:
        start.check_unseen(dataset.nights)
    left = [fold for fold in host.share(wanted) if not run.fold(fold).finished]
    placement = FoldPerDevice(tuple(jax.local_devices()[: max(1, len(left))]), config.deterministic)
    return Plan("train", config, run, learner, dataset, splits, left, placement, start, code)


def plan_fit(config: ConfigDict, workdir: Path) -> Plan:
    """Plans to train `workdir/model.npz` on all subjects except a few validation subjects."""
    if config.cv.splits:
        raise InputError("cv.splits", "`fit` trains on all subjects, and has no folds", "Leave it out, or use `train`.")
    run = RunFolder(workdir)
    config, learner, start, code, dataset = _prepare(config, run, "fit", dataset_for)
    split = Splitter(config.cv.validation_subjects, config.seed, dataset.labels).holdout(dataset.subjects)
    common_size = math.gcd(*(in_phase(config, phase).train.batch_size for phase in phases(config)))
    # A CPU's devices share its cores anyway, and a batch that is split over them can't use the C++ kernels.
    first, *others = jax.local_devices()
    devices = [first] if first.platform == "cpu" else [first, *others]
    placement = DataParallel.over(devices, common_size, config.deterministic)
    left = [] if run.fold(0).finished else [0]
    return Plan("fit", config, run, learner, dataset, [split], left, placement, start, code)


def _wanted_folds(folds: Sequence[int] | None, count: int) -> Sequence[int]:
    if unknown := [fold for fold in folds or () if fold not in range(count)]:
        raise InputError("--folds", f"there is no fold {unknown[0]}", f"Choose from 0 to {count - 1}.")
    return range(count) if folds is None else folds


def _prepare(
    config: ConfigDict, run: RunFolder, command: str, load: Callable[[ConfigDict], Dataset]
) -> tuple[ConfigDict, Learner, StartingModel | None, Code | None, Dataset]:
    check_accelerator()
    config = with_rehearsal(as_begun(inherit_architecture(config), run))
    if not run.has_progress:
        check_labels(config)
    keep_compiled_code(cache_folder(config.data))
    learner, code = checked_learner(config)
    check_workdir(run, command, config, code)
    if warning := graph_warning(config, learner):
        log.warning("%s", warning)
    start = StartingModel(config, learner) if config.train.init else None
    dataset = load(config)
    summary = SIZE.format_map(dataset.describe())
    log.info("%s (%s parameters) on %s: %s", config.model.name, f"{learner.size:,}", dataset.location, summary)
    return config, learner, start, code, dataset
