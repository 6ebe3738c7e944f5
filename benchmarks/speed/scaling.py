"""How preparation and the trainer's memory grow with ten times the nights, and how long it waits for data."""

import json
import logging
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness.measuring import argument_parser, note, print_figures, run_python
from sleepfc_jax.config.loading import load_config
from sleepfc_jax.data.dataset import load_dataset
from sleepfc_jax.preprocessing.pipeline import Preprocessing
from sleepfc_jax.simulator.cohort import write_cohort

DISTINCT = 4
"""Nights are copies of so many simulated ones, each with one sample changed, or they would count as one."""


def copy_nights(source: Path, folder: Path, nights: int) -> Path:
    folder.mkdir()
    for night in range(nights):
        original = source / f"sim-{night % DISTINCT + 1:03}.edf"
        content = bytearray(original.read_bytes())
        middle = len(content) // 2  # a recording's id is made from a few places, and this is one
        content[middle : middle + 2] = night.to_bytes(2, "little")
        (folder / f"{night}.edf").write_bytes(content)
        os.link(original.with_suffix(".txt"), folder / f"{night}.txt")
    return folder


def measure(folder: Path, steps: int) -> dict[str, float]:
    """In a process of its own."""
    from sleepfc_jax.training.plan import plan_fit

    settings = {"data.dir": folder, "data.cache_dir": folder.parent / "cache", "cv.validation_subjects": 2}
    config = load_config(
        "custom", {name: str(value) for name, value in (settings | {"train.max_steps": steps}).items()}
    )
    records: list[logging.LogRecord] = []
    logger = logging.getLogger("sleepfc_jax.training.plan")
    logger.setLevel(logging.DEBUG)
    logger.addFilter(records.append)

    began, busy = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF)
    load_dataset(config.data, Preprocessing(**config.preprocessing))
    prepare_s, after = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF)
    plan_fit(config, folder.with_suffix(".run")).train()
    [share] = [record.args[0] for record in records if "waiting for data" in record.msg]
    return {"prepare_s": prepare_s, "cores_busy": (sum(after[:2]) - sum(busy[:2])) / prepare_s, "wait_share": share}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--nights", type=int, default=40, help="in the smaller dataset (default: 40)")
    parser.add_argument("--hours", type=float, default=8, help="of each night (default: 8)")
    parser.add_argument("--steps", type=int, default=200, help="in each phase (default: 200)")
    args = parser.parse_args()

    results = []
    with tempfile.TemporaryDirectory() as scratch:
        write_cohort(Path(scratch, "source"), subjects=DISTINCT, hours=args.hours, seed=0)
        # A small run goes first and compiles, so that the compiler's memory is in neither of the two that count.
        for nights, steps in ((DISTINCT, 1), (args.nights, args.steps), (10 * args.nights, args.steps)):
            note(f"{nights} nights")
            folder = copy_nights(Path(scratch, "source"), Path(scratch, f"{nights}-{steps}"), nights)
            cost = run_python([__file__, "measure", folder, steps])
            results.append(json.loads(cost.output) | {"peak_mb": cost.peak_mb})
    _, few, many = results
    figures = {f"{name}_ratio": many[name] / few[name] for name in ("prepare_s", "peak_mb")}
    figures |= {
        f"{size}_{name}": value for size, each in (("few", few), ("many", many)) for name, value in each.items()
    }
    print_figures(figures, as_json=args.json)


if __name__ == "__main__":
    if sys.argv[1:2] == ["measure"]:
        print(json.dumps(measure(Path(sys.argv[2]), int(sys.argv[3]))))
    else:
        main()
