"""Progress and warnings on standard error: live in a terminal, and as plain lines in a log."""

import io
import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from sleepfc_jax.progress import Status

if TYPE_CHECKING:
    from rich.progress import TaskID

_QUIET_S = 20
"""How long a log may go without a line."""


class _Lines(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._last_line = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if status := getattr(record, "status", None):
            self.show(status)
        elif record.levelno >= logging.INFO:
            prefix = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
            self.write(prefix + printable(record.getMessage()))

    def show(self, status: Status) -> None:
        if time.monotonic() - self._last_line > _QUIET_S:
            self.write(f"{printable(status.task)}: {_detail(status)}")

    def write(self, line: str) -> None:
        self._last_line = time.monotonic()
        # Ctrl-C also ends a `tee` that reads this, and its handler may log in mid-line. Neither may stop the saving.
        with suppress(OSError, RuntimeError):
            print(line, file=sys.stderr, flush=True)


class _Bars(_Lines):
    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        super().__init__()
        name, detail = (TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[detail]}"))
        self._progress = Progress(
            name, BarColumn(12), detail, console=Console(stderr=True), transient=True, redirect_stdout=False
        )
        self._tasks: dict[str, TaskID] = {}

    def show(self, status: Status) -> None:
        if status.task not in self._tasks:
            self._progress.start()
            self._tasks[status.task] = self._progress.add_task(printable(status.task), total=status.total, detail="")
        self._progress.update(self._tasks[status.task], completed=status.done, detail=_detail(status))
        if status.done == status.total:
            self._progress.remove_task(self._tasks.pop(status.task))
        if not self._tasks:
            self._progress.stop()  # results are printed between tasks

    def write(self, line: str) -> None:
        self._progress.console.print(line, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def close(self) -> None:
        self._progress.stop()
        super().close()


@contextmanager
def reporting() -> Iterator[None]:
    logger, handler = logging.getLogger("sleepfc_jax"), _Bars() if sys.stderr.isatty() else _Lines()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's encoding
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    logger.propagate = False  # absl adds a handler of its own to the root
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)
        logger.propagate = True
        handler.close()


def printable(text: str) -> str:
    """A file's name must not break the line or steer the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _detail(status: Status) -> str:
    return status.detail or f"{status.done:,} of {status.total:,}"
