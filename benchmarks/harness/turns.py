"""Programs that take turns at a task, so that all meet the same machine. Each has a process of its own."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence

from benchmarks.harness.measuring import note, peak_mb, python

Tasks = dict[str, Callable[[], object]]


def serve(tasks: Tasks) -> None:
    """In a contender: reads the name of a task on each line, does it, and prints the seconds that it took."""
    for line in sys.stdin:
        began = time.perf_counter()
        tasks[line.strip()]()
        print(time.perf_counter() - began, flush=True)


class Contender:
    def __init__(self, name: str, arguments: Sequence[object], environment: Mapping[str, str] | None = None) -> None:
        self.name = name
        self.process = python(arguments, stdin=subprocess.PIPE, bufsize=1, env=environment)

    def time(self, task: str) -> float:
        print(task, file=self.process.stdin)
        seconds = float(self.process.stdout.readline() or sys.exit(f"{self.name} failed."))
        note(f"{self.name}, {task}: {seconds:.2f} s")
        return seconds

    def finish(self) -> float:
        """Its peak memory in GB."""
        self.process.stdin.close()
        return peak_mb(self.process) / 1000


def take_turns(task: str, programs: Mapping[str, Sequence[object]], rounds: int) -> dict[str, dict[str, float]]:
    """Each program is Python's arguments for one that calls `serve`. Its first turn is not in its median."""
    contenders, first = [], []
    for name, arguments in programs.items():
        contenders.append(Contender(name, arguments))
        first.append(contenders[-1].time(task))
    turns = [[contender.time(task) for contender in contenders] for _ in range(rounds)]
    figures = {}
    for contender, cold, warm in zip(contenders, first, map(statistics.median, zip(*turns, strict=True)), strict=True):
        figures[contender.name] = {"s": warm, "compile_s": max(0.0, cold - warm), "peak_gb": contender.finish()}
    return figures
