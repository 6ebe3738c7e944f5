"""How the time, the memory and the pages of `stats` and `agree` grow from 500 simulated nights to 5,000."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness.measuring import argument_parser, note, print_figures
from sleepfc_jax.simulator.hypnogram import simulate_stages
from sleepfc_jax.simulator.state import Person
from sleepfc_jax.stages import stage_names

_SOURCES = ("first", "second", "model")


def write_cohort(folder: Path, nights: int) -> None:
    """Each source takes a tenth of a night's stages from five minutes away."""
    rng, rows = np.random.default_rng(0), ["hypnogram,subject,group"]
    for source in _SOURCES:
        (folder / source).mkdir(parents=True)
    for night in range(nights):
        stages = simulate_stages(rng, Person.draw(rng), 960)
        for source in _SOURCES:
            own = np.where(rng.random(len(stages)) < 0.1, np.roll(stages, 10), stages)
            (folder / source / f"{night}.txt").write_text("\n".join(stage_names(own)))
        rows.append(f"first/{night}.txt,p{night},{'abc'[night % 3]}")
    (folder / "study.csv").write_text("\n".join(rows))


def measure(folder: Path, command: str, *sources: str) -> dict[str, float]:
    start = time.perf_counter()
    words = [sys.executable, "-m", "sleepfc_jax", command, *sources, "--out", command]
    _, status, usage = os.wait4(subprocess.Popen(words, cwd=folder, stdout=sys.stderr).pid, 0)
    if status:
        raise SystemExit(f"sleepfc {command} failed")
    page_mb = (folder / command / "report.html").stat().st_size / 1e6
    return {"s": time.perf_counter() - start, "memory_mb": usage.ru_maxrss / 1e3, "page_mb": page_mb}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--keep", type=Path, help="a new folder in which to keep the nights and the pages")
    args, figures = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as scratch:
        for nights in (500, 5000):
            note(f"{nights} nights")
            write_cohort(folder := Path(args.keep or scratch, str(nights)), nights)
            for command, sources in (("stats", ["study.csv"]), ("agree", _SOURCES)):
                measured = measure(folder, command, *sources)
                figures |= {f"{command}_{nights}_{name}": value for name, value in measured.items()}
    figures |= {
        f"{command}_ratio": figures[f"{command}_5000_s"] / figures[f"{command}_500_s"] for command in ("stats", "agree")
    }
    print_figures(figures, as_json=args.json)


if __name__ == "__main__":
    main()
