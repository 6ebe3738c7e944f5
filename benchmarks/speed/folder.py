"""Scores a folder of simulated nights to every format, and then a folder with ten times as many."""

import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.harness.measuring import argument_parser, note, print_figures, python
from benchmarks.speed.scaling import DISTINCT, copy_nights
from sleepfc_jax.simulator.cohort import write_cohort


def measure(folder: Path, *flags: str) -> dict[str, float]:
    """Memory is the sum over the command and its workers, looked at twenty times a second."""
    note(f"{folder.name} nights {' '.join(flags)}")
    began, before, peak = time.perf_counter(), psutil.Process().cpu_times(), 0
    command = ["-m", "sleepfc_jax", "score", folder, "--out", tempfile.mkdtemp(dir=folder.parent), *flags]
    with python(command, stdout=subprocess.DEVNULL) as run:
        while run.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(each.memory_info().rss for each in psutil.Process().children(recursive=True)))
            time.sleep(0.05)
    if run.returncode:
        raise SystemExit("Scoring failed.")
    seconds, after = time.perf_counter() - began, psutil.Process().cpu_times()
    busy_s = after.children_user + after.children_system - before.children_user - before.children_system
    return {"s": seconds, "cores_busy": busy_s / seconds, "peak_mb": peak / 1e6}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--nights", type=int, default=12, help="in the smaller folder (default: 12)")
    parser.add_argument("--hours", type=float, default=8, help="of each night (default: 8)")
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        write_cohort(source, subjects=DISTINCT, hours=args.hours, seed=0)
        few, many = (copy_nights(source, Path(scratch, str(n)), n) for n in (args.nights, 10 * args.nights))
        results = {"few": measure(few), "many": measure(many), "few_one_job": measure(few, "--jobs=1")}
    figures = {f"{key}_ratio": results["many"][key] / results["few"][key] for key in ("s", "peak_mb")}
    figures |= {f"{name}_{key}": value for name, each in results.items() for key, value in each.items()}
    print_figures(figures, as_json=args.json)


if __name__ == "__main__":
    main()
