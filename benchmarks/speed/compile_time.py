"""The wait before `sleepfc_lite` takes its first step, against an earlier commit. No compiled step is cached."""

import os
import statistics
import subprocess
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from benchmarks.harness.measuring import ROOT, argument_parser, print_figures
from benchmarks.harness.turns import Contender


def wait_s(name: str, tree: Path, cache: Path) -> float:
    """Starting Python, importing, drawing the first weights, and compiling."""
    began, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": str(cache)}
    [script] = tree.glob("benchmarks/**/contenders.py")
    contender = Contender(name, [script, "sleepfc_lite", 96], environment)
    contender.time("train")
    seconds = time.perf_counter() - began - contender.time("train")
    contender.finish()
    return seconds


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--against", default="641fa4d", help="the commit (default: the first release)")
    parser.add_argument("--rounds", type=int, default=3, help="timed turns of each; the median counts (default: 3)")
    args = parser.parse_args()

    waits = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", args.against], cwd=ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
        for turn in range(args.rounds):
            cache = Path(folder, f"cache-{turn}")  # it starts empty, so the first to use it builds the C++ kernels
            for name, tree in (("building_kernels", ROOT), ("earlier", Path(folder)), ("now", ROOT)):
                waits[name].append(wait_s(name, tree, cache))
    figures = {f"{name}_s": statistics.median(each) for name, each in waits.items()}
    figures["compile_ratio"] = figures["now_s"] / figures["earlier_s"]
    figures["building_kernels_ratio"] = figures["building_kernels_s"] / figures["earlier_s"]
    print_figures(figures, as_json=args.json)


if __name__ == "__main__":
    main()
