"""When a phase validates, which state is its best, and when it ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ml_collections import ConfigDict

from sleepfc_jax.formats.stored.run_folder import Validation

_DECAY = 0.1
_UNVALIDATED_STEPS, _UNVALIDATED_PASSES = 300, 10
"""A fold with no validation subjects takes these steps. From scratch, it also takes at least these passes."""


@dataclass(frozen=True)
class Schedule:
    """Every decision follows from the phase's history, so a resumed run decides as an uninterrupted one would.

    All lengths are in steps, and 0 turns a rule off.
    """

    phase: int
    monitor: str
    """Which validation is best: that with the least `loss`, the highest `accuracy`, or simply the `last`."""
    first_rate: float
    decay_every: int
    patience: int
    validate_every: int
    max_steps: int
    warm_up: int
    steps_per_pass: int
    starts_trained: bool = False
    """Whether its starting point is validated, and so may be its best."""

    @classmethod
    def of(cls, train: ConfigDict, phase: int, steps_per_pass: int = 1) -> "Schedule":
        own = train[f"phase{phase}"]
        return cls(
            phase,
            own.monitor,
            own.learning_rate,
            decay_every=own.decay_passes * steps_per_pass,
            patience=own.patience,
            validate_every=train.validate_every or steps_per_pass,
            max_steps=min(filter(None, (train.max_steps, own.passes * steps_per_pass)), default=0),
            warm_up=train.warm_up,
            steps_per_pass=steps_per_pass,
            starts_trained=phase == 2 or bool(phase and (train.init or train.phase0.epochs)),
        )

    def unvalidated(self) -> "Schedule":
        """Without people's labels to choose a state by, a phase has a fixed length, and ends with its last state."""
        steps = max(_UNVALIDATED_STEPS, 0 if self.starts_trained else _UNVALIDATED_PASSES * self.steps_per_pass)
        return replace(self, monitor="last", patience=0, max_steps=self.max_steps or steps)

    @property
    def fewest_steps(self) -> int:
        """The number of steps that the phase takes if validation never improves."""
        validations = self.patience + (not self.starts_trained)
        return self._capped(validations * self.validate_every) if self.patience else self.max_steps

    def learning_rate(self, step: int) -> float:
        warmed = min(1, (step + 1) / self.warm_up) if self.warm_up else 1
        return warmed * self.first_rate * _DECAY ** (step // self.decay_every if self.decay_every else 0)

    def next_validation(self, history: Sequence[Validation]) -> int:
        return self._capped((history[-1].step if history else 0) + self.validate_every)

    def best(self, history: Sequence[Validation]) -> Validation:
        """The best validation so far. In a tie, it is the earliest."""
        if self.monitor == "last":
            return history[-1]
        return min(history, key=lambda row: row.validation_loss if self.monitor == "loss" else -row.validation_accuracy)

    def finished(self, history: Sequence[Validation]) -> bool:
        if not history:
            return False
        since_best = len(history) - 1 - history.index(self.best(history))
        return 0 < self.patience <= since_best or 0 < self.max_steps <= history[-1].step

    def _capped(self, step: int) -> int:
        return min(step, self.max_steps or step)
