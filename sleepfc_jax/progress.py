"""Reports the progress of long tasks as log records. `console` shows these records as bars or as text."""

import logging
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

T = TypeVar("T")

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
