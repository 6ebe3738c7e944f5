"""Scores a simulated night with the full-size SleepFC, in NumPy and in JAX. The weights are random."""

import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness.measuring import argument_parser, note, print_figures, run_python
from benchmarks.speed.models import write_untrained
from sleepfc_jax.simulator.cohort import write_cohort
from sleepfc_jax.stages import STAGES


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--hours", type=float, default=8, help="the night's length (default: 8)")
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        folder, costs = Path(scratch), {}
        write_cohort(folder / "nights", subjects=1, hours=args.hours, seed=0)
        write_untrained("sleepfc", folder / "model.npz")
        os.environ["XDG_CACHE_HOME"] = str(folder / "cache")  # so the first run in JAX compiles everything
        score = ["-m", "sleepfc_jax", "score", folder / "nights" / "sim-001.edf", "--model", folder / "model.npz"]
        for name, backend in (("first_jax", "jax"), ("numpy", "numpy"), ("jax", "jax")):
            note(name)
            costs[name] = run_python([*score, "--formats=csv", "--backend", backend, "--out", folder / name])
        tables = [np.genfromtxt(folder / name / "sim-001.csv", delimiter=",", names=True) for name in ("jax", "numpy")]

    figures = {f"{name}_ratio": costs["numpy"].seconds / costs[name].seconds for name in ("jax", "first_jax")}
    difference = max(np.abs(tables[0][f"p_{s}"] - tables[1][f"p_{s}"]).max() for s in STAGES)
    figures["largest_difference"] = difference if args.json else f"{difference:.0e}"
    figures |= {f"{name}_s": cost.seconds for name, cost in costs.items()}
    print_figures(figures, as_json=args.json)


if __name__ == "__main__":
    main()
