"""Trains and tests the variants of a study."""

import dataclasses
import logging
import shutil
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path

from ml_collections import ConfigDict

from sleepfc_jax.config.fields import phases
from sleepfc_jax.data.dataset import Dataset, dataset_for
from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.files.shared_disk import Lock, exists
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.formats.stored.run_folder import FoldFolder, RunFolder
from sleepfc_jax.run_results import gather_results
from sleepfc_jax.studies.comparing import comparable
from sleepfc_jax.studies.definition import Study, Variant
from sleepfc_jax.studies.features import check_modules
from sleepfc_jax.studies.predictions import read_other_program
from sleepfc_jax.training.plan import Plan, plan_cross_validation
from sleepfc_jax.training.saving.upgrade import with_oldest_protocol
from sleepfc_jax.training.sweep.hosts import ALONE, Host
from sleepfc_jax.training.sweep.scheduler import FoldFailedError

log = logging.getLogger(__name__)


def plan_study(study: Study, *, folds: Sequence[int] | None = None, host: Host = ALONE) -> dict[str, Plan]:
    """Plans and checks every run before any is trained, so that an error in the last run is not found days later."""
    datasets: dict[str, Dataset] = {}

    def load_once(config: ConfigDict) -> Dataset:
        if (key := f"{config.data}{config.preprocessing}{config.train.channel_dropout > 0}") not in datasets:
            datasets[key] = dataset_for(config)
        return datasets[key]

    # All the runs of a study follow one protocol, even if it is resumed by a later release.
    folders = [RunFolder(run.workdir) for run in study.runs]
    trained = [run.name for run in study.runs if not run.reuses]
    plans = {}
    for run in study.runs:
        config = with_oldest_protocol(run.config, folders)
        # A fold that reuses checkpoints is assigned to the host that wrote them.
        earlier_folds = trained.index((run.reuses or run).name) * len(folds or range(config.cv.folds))
        plans[run.name] = plan_cross_validation(
            config, run.workdir, folds=folds, host=host.after(earlier_folds), load=load_once
        )

    _check_comparable(study, plans)
    if study.features:
        check_modules(plans[study.runs[0].name].learner, study.features)
    return plans


def check_predictions(paths: Sequence[Path], plan: Plan, options: HypnogramOptions) -> None:
    """Reads other programs' predictions before training, so that a file that can't be read is not found days later."""
    for path in (path for path in paths if not RunFolder(path).config.exists()):
        read_other_program(path, plan.dataset.record()["nights"], {}, options)


def run_study(study: Study, plans: Mapping[str, Plan], stop: threading.Event) -> list[FoldFailedError]:
    """Trains the study's runs in turn, and returns the errors of the folds that failed."""
    failures = []
    for number, run in enumerate(sorted(study.runs, key=lambda run: bool(run.reuses)), 1):
        if stop.is_set():
            break
        log.info("Run %d of %d: %s", number, len(study.runs), run.name)
        plan = _from_checkpoints_of(run.reuses, plans[run.name]) if run.reuses else plans[run.name]
        failures += plan.train(stop)
        if plan.folds or not run.finished:
            gather_results(plan.run)
    return failures


def _check_comparable(study: Study, plans: Mapping[str, Plan]) -> None:
    (first_name, first), *others = plans.items()
    for name, plan in others:
        if not comparable(plan.dataset.record(), first.dataset.record()):
            cause = f"the variants {first_name!r} and {name!r} differ in their data, so they could not be compared"
            remedy = "Give all variants the same nights, labels and trimming. Only the lead may differ."
            raise InputError(study.path, cause, remedy)


def _from_checkpoints_of(trained: Variant, plan: Plan) -> Plan:
    """Copies the checkpoints of `trained`'s finished folds, and returns a plan for those folds.

    Their training has already ended, so the plan only fits the readout and tests the model.
    """
    plan.open()
    source = RunFolder(trained.workdir)
    ready = [number for number in plan.folds if source.fold(number).finished]
    for number in ready:
        _copy_checkpoints(source.fold(number), plan.run.fold(number), phases(plan.config))
    return dataclasses.replace(plan, folds=ready)


def _copy_checkpoints(source: FoldFolder, target: FoldFolder, wanted: range) -> None:
    target.path.mkdir(exist_ok=True)
    with Lock(target.path).if_free() as is_free:
        for phase in wanted:
            if is_free and not exists(target.checkpoints(phase)):
                draft = target.path / ".copying"
                shutil.rmtree(draft, ignore_errors=True)
                shutil.copytree(source.checkpoints(phase), draft)
                draft.rename(target.checkpoints(phase))
