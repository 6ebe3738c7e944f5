"""Kills a small sweep at random moments, and checks that it still ends with an unbroken run's predictions."""

import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from benchmarks.harness.measuring import argument_parser, note, print_figures
from sleepfc_jax.simulator.cohort import write_cohort

_CONFIG = Path(__file__).parents[2] / "tests" / "tiny_config.py"


def run(scratch: Path, name: str, *, kill_on: str = "", after_s: float = 0) -> bool:
    """Kills it a little after a line of progress, so that few kills are spent on imports. True if it finished."""
    command = [sys.executable, "-m", "sleepfc_jax", "train", "--config", _CONFIG, "--workdir", scratch / name]
    command += [f"--config.data.dir={scratch / 'nights'}", f"--config.data.cache_dir={scratch / f'{name}-cache'}"]
    command += ["--config.train.phase1.patience=3", "--config.train.phase2.patience=3"]
    command += [
        f"--config.checkpoint_seconds={0 if name.startswith('killed') else 60}"
    ]  # so that most kills meet a save
    env = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(scratch / "compiled")}
    env["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, env=env) as process:
        if kill_on == "caching":
            while process.poll() is None and not any((scratch / f"{name}-cache" / "nights").glob("*")):
                time.sleep(0.002)
        elif not kill_on or not any(kill_on in line for line in process.stderr):
            log = process.stderr.read()
            if process.wait():
                sys.exit(f"The run failed: {log}")
            return True
        time.sleep(after_s)
        process.kill()
        return process.wait() == 0


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, counts = random.Random(args.seed), Counter(kills=0, kills_while_saving=0, sweeps=0, sweeps_that_differ=0)

    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        write_cohort(scratch / "nights", subjects=5, hours=2, seed=0)
        run(scratch, "unbroken")
        while counts["kills"] < args.kills:
            name, moment = f"killed-{counts['sweeps']}", {"kill_on": "caching", "after_s": rng.uniform(0, 0.03)}
            while not run(scratch, name, **(moment if counts["kills"] < args.kills else {})):
                counts["kills"] += 1
                counts["kills_while_saving"] += any((scratch / name).glob("fold_*/phase_*/*tmp*"))
                note(f"kill {counts['kills']}, {moment['after_s']:.2f} s after {moment['kill_on']!r}")
                moment = {"kill_on": "validation loss", "after_s": rng.uniform(0, 2)}
            counts["sweeps"] += 1
            results = {(scratch / each / "predictions.csv").read_bytes() for each in ("unbroken", name)}
            counts["sweeps_that_differ"] += len(results) > 1
    print_figures(counts, as_json=args.json)
    sys.exit(counts["sweeps_that_differ"] > 0)


if __name__ == "__main__":
    main()
