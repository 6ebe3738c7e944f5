"""Reports each fold's progress: on the screen, in `history.csv`, and for TensorBoard."""

import logging
import math
import shutil
from collections.abc import Callable, Sequence

import jax
from ml_collections import ConfigDict

from sleepfc_jax.catalog import find_model
from sleepfc_jax.config.fields import in_phase
from sleepfc_jax.data.windows import Window
from sleepfc_jax.formats.stored.run_folder import FoldFolder, Validation
from sleepfc_jax.system.progress import Status, duration_text, show
from sleepfc_jax.training.phase import Phase, plan_phases

log = logging.getLogger(__name__)


class Monitor:
    def __init__(self, config: ConfigDict, phases: range, *, folds: int, slots: int, simulated: bool) -> None:
        self._config, self._phases = config, phases
        self._turns = math.ceil(folds / slots)
        self._accuracy = "accuracy (simulated)" if simulated else "accuracy"
        own = in_phase(config, phases[0])
        self._labels_per_step = own.train.batch_size * Window.of(own).span
        self._step_s: float | None = None

    def training(self, fold: int, phase: Phase, history: Sequence[Validation]) -> Callable[[int, float], None]:
        latest = f", {self._metrics(history[-1])}" if history else ""

        def report(step: int, step_s: float) -> None:
            if self._step_s is None:
                self._forecast(step_s, phase.steps_per_pass)
            self._step_s = step_s
            show(Status(f"fold {fold}", step, None, f"phase {phase.number}, step {step}{latest}, {self._speed}"))

        return report

    def predicting(self, fold: int, activity: str) -> Callable[[int, int], None]:
        return lambda done, total: show(Status(f"fold {fold}", done, None, f"{activity}, window {done} of {total}"))

    def validated(self, fold: int, row: Validation, *, is_best: bool, is_held_out: bool) -> None:
        place = f"fold {fold}, phase {row.phase}, step {row.step}"
        speed = f", {self._speed}" if self._step_s else ""
        note = " (best)" if is_best and is_held_out else "" if is_held_out else " (on nights that it trains on)"
        log.info("%s: %s%s%s", place, self._metrics(row), note, speed)

    def paused(self, fold: int) -> None:
        show(Status(f"fold {fold}", 1, 1, "phase 0 has finished"))

    def finished(self, fold: int) -> None:
        show(Status(f"fold {fold}", 1, 1, "finished"))
        log.info("fold %d has finished", fold)

    @property
    def _speed(self) -> str:
        rate = self._labels_per_step / (self._step_s or math.inf)
        return f"{rate:,.{0 if rate >= 100 else 1}f} epochs/s"

    def _metrics(self, row: Validation) -> str:
        return f"validation loss {row.validation_loss:.3f}, {self._accuracy} {row.validation_accuracy:.3f}"

    def _forecast(self, step_s: float, steps_per_pass: int) -> None:
        train, planned = self._config.train, plan_phases(self._config, steps_per_pass)
        if find_model(self._config.model.name).is_large and jax.default_backend() == "cpu":
            steps = self._turns * sum(planned[phase].fewest_steps for phase in self._phases)
            span = "for phase 0" if 0 in self._phases else "for phases 1 and 2" if train.phases > 1 else "for phase 1"
            log.warning(
                "on this CPU a step takes %.1f s, so these folds need at least %s %s, "
                "plus validation. sleepfc_lite trains in minutes: add :sleepfc_lite after the config's name",
                *(step_s, duration_text(steps * step_s), span),
            )


class History:
    """Both outputs are rebuilt from the checkpoints' history, so a resumed run neither loses nor repeats a row."""

    def __init__(self, folder: FoldFolder, earlier: Sequence[Validation], *, tensorboard: bool) -> None:
        self._folder = folder
        self._rows: dict[tuple[int, int], Validation] = {}
        self._events = None
        if tensorboard:
            from tensorboardX import SummaryWriter  # slow to import, and off by default

            shutil.rmtree(folder.path / "tensorboard", ignore_errors=True)
            self._events = SummaryWriter(str(folder.path / "tensorboard"), flush_secs=5)
        if earlier:
            self.add(earlier)

    @property
    def rows(self) -> list[Validation]:
        return list(self._rows.values())

    def add(self, rows: Sequence[Validation]) -> None:
        """Writes the rows that have not been written yet."""
        new = {row[:2]: row for row in rows if row[:2] not in self._rows}
        self._rows |= new
        self._folder.write_history(self.rows)
        for row in new.values():
            for name, value in zip(row._fields[2:], row[2:], strict=True):
                if self._events and not isinstance(value, list | None):
                    self._events.add_scalar(f"phase_{row.phase}/{name}", value, row.step)

    def close(self) -> None:
        if self._events:
            self._events.close()
