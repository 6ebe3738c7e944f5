"""Runs any number of folds on any number of devices.

A fold is a generator that asks for what it needs: some training steps, or predictions for some nights. The sweep
keeps a fold in each slot, runs requests of the same kind together, and starts the next fold when a slot is free.
"""

import logging
import threading
from collections.abc import Generator, Iterable
from contextlib import ExitStack, closing
from typing import Any, TypeVar

from sleepfc_jax.training.engine import Engine, Predict, Train

T = TypeVar("T")
Task = Generator[Train | Predict, Any, T]

log = logging.getLogger(__name__)


class FoldFailedError(Exception):
    """Ends one fold, while the others continue."""


def sweep(folds: Iterable[Task[None]], engine: Engine, stop: threading.Event) -> list[FoldFailedError]:
    """Returns when every fold has ended, or soon after `stop` is set. Closing a fold makes it save."""
    waiting = iter(folds)
    running: dict[Task[None], Train | Predict] = {}
    failures = []

    def resume(fold: Task[None], answer: object) -> None:
        try:
            running[fold] = fold.send(answer)
        except StopIteration:
            running.pop(fold, None)
        except FoldFailedError as failure:
            running.pop(fold, None)
            log.error("%s", failure)
            failures.append(failure)

    with ExitStack() as started:
        while not stop.is_set():
            while len(running) < engine.slots and (fold := next(waiting, None)):
                resume(started.enter_context(closing(fold)), None)
            if not running:
                break
            # Predictions go first, so that the folds come back to training together and no device waits long.
            answers: dict[Task[None], Any]
            if predictions := {fold: request for fold, request in running.items() if isinstance(request, Predict)}:
                answers = engine.predict(predictions, stop)
            else:
                answers = engine.train(
                    {fold: request for fold, request in running.items() if isinstance(request, Train)}, stop
                )
            for fold, answer in answers.items():
                resume(fold, answer)
    return failures
