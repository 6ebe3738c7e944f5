"""Runs independent pieces of work on every core."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from sleepfc_jax.progress import track

T = TypeVar("T")
R = TypeVar("R")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(work: Callable[[T], R], items: Sequence[T], task: str) -> list[R]:
    """Applies `work` to the items on all cores. Threads are enough, because NumPy and SciPy release the GIL."""
    pool = ThreadPoolExecutor(usable_cores())
    try:
        return list(track(pool.map(work, items), task, len(items)))
    finally:
        pool.shutdown(cancel_futures=True)
