"""Lets training save before it stops."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)


@contextmanager
def saving_on_interrupt() -> Iterator[threading.Event]:
    """Yields an event that Ctrl-C or SIGTERM sets. Once the block has ended, the process exits as the signal asked."""
    stop, received = threading.Event(), []

    def on_signal(number: int, _: object) -> None:
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)
        received.append(number)
        stop.set()
        log.warning("saving before stopping; a second Ctrl-C stops at once")

    before = {number: signal.signal(number, on_signal) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if received:
        log.info("Saved. Run the same command again to resume.")
        raise SystemExit(128 + received[0])
