"""Reports progress and warnings as log records, and shows them in a terminal, a notebook or a plain log."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

T = TypeVar("T")
if TYPE_CHECKING:
    from rich.progress import TaskID
_QUIET_S = 20
"""In a plain log, progress is written only after this many seconds without any other line."""
_NOTEBOOK_UPDATE_S = 0.5

log = logging.getLogger(__name__)


class Status(NamedTuple):
    task: str
    done: int
    total: int | None
    detail: str = ""


def show(status: Status) -> None:
    log.debug("%s: %s of %s %s", *status, extra={"status": status})


def track(items: Iterable[T], task: str, total: int) -> Iterator[T]:
    show(Status(task, 0, total))
    for done, item in enumerate(items, 1):
        yield item
        show(Status(task, done, total))


def duration_text(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"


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
        if time.monotonic() - self._last_line > _QUIET_S and status.done != status.total:
            self.write(f"{printable(status.task)}: {_detail(status)}")

    def write(self, line: str) -> None:
        self._last_line = time.monotonic()
        # After Ctrl-C, printing can fail: a `tee` that reads the output has ended, or the signal handler logs during
        # another print. Such an error must not prevent training from saving its progress.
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


class _Notebook(_Lines):
    """Shows one line per running task in an output that is updated. Unlike widgets, this works in any notebook."""

    def __init__(self) -> None:
        super().__init__()
        self._tasks: dict[str, str] = {}
        self._output: Any = None
        self._last_update = time.monotonic()

    def show(self, status: Status) -> None:
        is_new = status.task not in self._tasks
        self._tasks[status.task] = f"{printable(status.task)}: {_detail(status)}"
        if status.done == status.total:
            del self._tasks[status.task]
        # A task of unknown length is shown at once, because it may not report again for minutes.
        if (is_new and status.total is None) or time.monotonic() - self._last_update > _NOTEBOOK_UPDATE_S:
            self._display("\n".join(self._tasks.values()))

    def write(self, line: str) -> None:
        # Notebooks colour standard error red, so only warnings and errors go there.
        print(line, file=sys.stderr if line.startswith(("warning: ", "error: ")) else sys.stdout, flush=True)

    def close(self) -> None:
        if self._output:
            self._display("")
        super().close()

    def _display(self, text: str) -> None:
        from IPython.display import display

        self._last_update = time.monotonic()
        if self._output:
            self._output.update({"text/plain": text}, raw=True)
        else:
            self._output = display({"text/plain": text}, raw=True, display_id=True)


def _new_handler() -> logging.Handler:
    if (ipython := sys.modules.get("IPython")) and hasattr(ipython.get_ipython(), "kernel"):
        return _Notebook()
    return _Bars() if sys.stderr and sys.stderr.isatty() else _Lines()


@contextmanager
def reporting() -> Iterator[None]:
    """Shows the package's log messages inside the `with` block, unless its logger already has a handler."""
    logger = logging.getLogger("sleepfc_jax")
    if logger.handlers:
        yield
        return
    handler, level, propagate = _new_handler(), logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(level or logging.DEBUG)
    logger.propagate = False  # absl adds a handler to the root logger, which would repeat every message
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
        handler.close()


def printable(text: str) -> str:
    """Escapes unprintable characters, so that a file name cannot break the line or send commands to the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _detail(status: Status) -> str:
    return status.detail or f"{status.done:,} of {status.total:,}"
