"""What the benchmarks share: their flag, their output, and child processes."""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[2]
UCD = Path(os.environ.get("SLEEPFC_TEST_DATA", ROOT.parent / "shared" / "data"), "ucd")
"""Real nights from the St. Vincent's University Hospital / University College Dublin database."""


class Cost(NamedTuple):
    seconds: float
    peak_mb: float
    output: str


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    return parser


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def processor() -> str:
    listing = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.+)", listing.read_text()) if listing.exists() else None
    return name[1] if name else platform.processor() or platform.machine()


def print_figures(figures: Mapping[str, object], *, as_json: bool) -> None:
    figures = {"machine": f"{processor()}, {os.cpu_count()} cores", **figures}
    if as_json:
        print(json.dumps(figures, indent=2))
    else:
        for name, value in figures.items():
            print(f"{name:32} {value:,.3f}" if isinstance(value, float) else f"{name:32} {value}")


def peak_mb(process: subprocess.Popen[str]) -> float:
    """Waits for the process, and gives its peak resident memory. On Linux that is never less than its parent's."""
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def python(arguments: Sequence[object], **options: Any) -> subprocess.Popen[str]:
    """A child can import the benchmarks, whatever the current folder is."""
    given = options.get("env") or os.environ
    options["env"] = {**given, "PYTHONPATH": os.pathsep.join(filter(None, [given.get("PYTHONPATH"), str(ROOT)]))}
    return subprocess.Popen([sys.executable, *map(str, arguments)], text=True, **{"stdout": subprocess.PIPE} | options)


def run_python(arguments: Sequence[object]) -> Cost:
    began = time.perf_counter()
    with python(arguments) as process:
        output = process.stdout.read() if process.stdout else ""
        peak = peak_mb(process)
    return Cost(time.perf_counter() - began, peak, output)
