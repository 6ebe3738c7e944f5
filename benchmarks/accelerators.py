"""Compiles the trainer's own program for a GPU and for a TPU v5e, with neither present. Nothing is run."""

import argparse
import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))  # so that it also runs as a script

from benchmarks.devices.absent_devices import describe, fetch_plugins, run_offline
from benchmarks.devices.traffic import gb_by_part
from benchmarks.harness.measuring import argument_parser, note, print_figures
from sleepfc_jax.system.parallel import usable_cores

CASES = {
    "tpu_float32": ("tpu", "sleepfc", "float32"),
    "tpu_bfloat16": ("tpu", "sleepfc", "bfloat16"),
    "gpu_float32": ("gpu", "sleepfc", "float32"),
    "t4_bfloat16": ("t4", "sleepfc", "bfloat16"),
    "lite_gpu_float32": ("gpu", "sleepfc_lite", "float32"),
    "lite_tpu_float32": ("tpu", "sleepfc_lite", "float32"),
}
"""Each has a device, a model and a precision. cuDNN's attention can't be compiled without a GPU, hence the T4."""


def compiled_figures(lowered: object, kind: str) -> dict[str, float]:
    began = time.process_time()
    compiled = lowered.compile({} if kind == "tpu" else {"xla_gpu_autotune_level": 0})  # autotuning needs a device
    seconds, memory = time.process_time() - began, compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    figures = {"gb": max(held + memory.temp_size_in_bytes, memory.peak_memory_in_bytes) / 1e9, "compile_cpu_s": seconds}
    if kind == "tpu":
        cost = compiled.cost_analysis()
        # The compiler counts -1 s for each operation that it can't estimate.
        figures |= {"moved_gb": cost["bytes accessed"] / 1e9, "estimated_ms": cost["optimal_seconds"] % 1 * 1e3}
        figures |= {f"main_memory_gb_{part}": gb for part, gb in gb_by_part(compiled.as_text()).items()}
    return figures


def compile_case(case: str, overrides: dict[str, str], resident_epochs: int) -> dict[str, float]:
    from sleepfc_jax.config.loading import load_config
    from sleepfc_jax.training.step import Learner
    from sleepfc_jax.training.sweep.devices import FoldPerDevice
    from sleepfc_jax.training.sweep.engine import Engine

    kind, model, precision = CASES[case]
    config = load_config(f"custom:{model}", {"precision": precision} | overrides)
    placement = FoldPerDevice((describe(kind),), config.deterministic)
    return compiled_figures(
        Engine(Learner.of(config), placement, config.train.batch_size).lower_steps(resident_epochs), kind
    )


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), help="compile only these cases")
    parser.add_argument("--set", nargs="+", default=[], metavar="FIELD=VALUE", help="as in train.batch_size=64")
    parser.add_argument("--resident", type=int, default=0, metavar="N", help="keep so many epochs on the device")
    parser.add_argument("--offline-case", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.offline_case:
        print(json.dumps(compile_case(args.offline_case, dict(text.split("=", 1) for text in args.set), args.resident)))
        return

    def measure(case: str) -> dict[str, float]:
        note(f"Compiling {case}, which can take many minutes")
        arguments = [
            __file__,
            "--offline-case",
            case,
            f"--resident={args.resident}",
            *(["--set", *args.set] if args.set else []),
        ]
        figures = json.loads(run_offline(CASES[case][0], arguments).splitlines()[-1])
        note(f"{case}: {figures['gb']:.2f} GB")
        return {f"{case}_{name}": value for name, value in figures.items()}

    for case in args.only:
        fetch_plugins(CASES[case][0])
    with ThreadPoolExecutor(usable_cores()) as pool:
        results = list(pool.map(measure, args.only))
    print_figures({name: value for figures in results for name, value in figures.items()}, as_json=args.json)


if __name__ == "__main__":
    main()
