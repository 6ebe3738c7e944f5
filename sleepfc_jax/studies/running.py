"""Running a study's variants."""

import logging
import shutil
import threading

from sleepfc_jax.formats.run_folder import RunFolder
from sleepfc_jax.report.results import pool_folds
from sleepfc_jax.studies.definition import Run, Study
from sleepfc_jax.training.record import check_workdir
from sleepfc_jax.training.run import check_model, plan_cross_validation
from sleepfc_jax.training.step import Learner

log = logging.getLogger(__name__)


def check_study(study: Study) -> None:
    """So that the last variant's fault doesn't wait for days behind the others."""
    for run in study.runs:
        if check_workdir(RunFolder(run.workdir), "train", run.config) is None:
            check_model(run.config, Learner(run.config))


def run_study(study: Study, stop: threading.Event) -> None:
    for number, run in enumerate(sorted(study.runs, key=lambda run: bool(run.reuses)), 1):
        if stop.is_set() or (run.reuses and not run.reuses.finished):
            continue
        log.info("Run %d of %d: %s", number, len(study.runs), run.name)
        plan = plan_cross_validation(run.config, run.workdir)
        plan.open()
        if run.reuses:
            _copy_checkpoints(run.reuses, run)
        plan.train(stop)
        if plan.folds or not run.finished:
            pool_folds(plan.run)


def _copy_checkpoints(trained: Run, run: Run) -> None:
    """The ordinary sweep then finds its phases ended, and only fits the readout and tests."""
    for source, target in zip(RunFolder(trained.workdir).folds(), RunFolder(run.workdir).folds(), strict=True):
        for phase in range(1, run.config.train.phases + 1):
            if not target.checkpoints(phase).exists():
                draft = target.path / ".copying"
                shutil.rmtree(draft, ignore_errors=True)
                shutil.copytree(source.checkpoints(phase), draft)
                draft.rename(target.checkpoints(phase))
