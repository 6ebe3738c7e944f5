"""The full-size SleepFC and `sleepfc_lite` against their PyTorch twins, in float32."""

import os
import sys
import time
from pathlib import Path

import numpy as np
import platformdirs

sys.path.append(str(Path(__file__).parents[1]))  # so that it also runs as a script

from benchmarks.harness.measuring import argument_parser, print_figures
from benchmarks.harness.turns import take_turns
from benchmarks.pytorch.contenders import BATCH, LITE_BATCH, LITE_STEPS, LITE_WINDOW


def hold_to_avx2() -> None:
    """Starts this script again, because each library reads its setting when it is loaded."""
    limits = dict.fromkeys(("ONEDNN_MAX_CPU_ISA", "MKL_ENABLE_INSTRUCTIONS"), "AVX2")
    limits |= {"ATEN_CPU_CAPABILITY": "avx2", "OPENBLAS_CORETYPE": "Haswell"}
    if not limits.items() <= os.environ.items():
        limits["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_max_isa=AVX2"
        # PyTorch takes no flags in CXX, so the compiler is wrapped. The flag overrides -march=native.
        compiler = platformdirs.user_cache_path("sleepfc-jax", ensure_exists=True) / "avx2-g++"
        compiler.write_text(f'#!/bin/sh\nexec {os.environ.get("CXX", "g++")} "$@" -mno-avx512f\n')
        compiler.chmod(0o755)
        limits["CXX"] = str(compiler)
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | limits)


def matrix_peak() -> float:
    """The most FLOP/s that a large float32 product reaches here."""
    matrix, seconds = np.ones((4096, 4096), np.float32), []
    for _ in range(4):
        began = time.perf_counter()
        matrix @ matrix
        seconds.append(time.perf_counter() - began)
    return 2 * 4096**3 / min(seconds)


def useful_flops() -> float:
    """In one training step: the plain formula's products, forwards, and twice that backwards."""
    import jax
    from jax.extend.core import subjaxprs

    from sleepfc_jax.config import default_config
    from sleepfc_jax.models.layers import attention, platform
    from sleepfc_jax.training.step import Learner

    def count(jaxpr: object) -> float:
        total = sum(map(count, subjaxprs(jaxpr)))
        for step in jaxpr.eqns:
            if step.primitive.name == "dot_general":
                [(summed, _), _] = step.params["dimension_numbers"]
                total += 2 * step.outvars[0].aval.size * np.prod([step.invars[0].aval.shape[i] for i in summed])
            elif step.primitive.name == "conv_general_dilated":
                total += 2 * step.outvars[0].aval.size * np.prod(step.invars[1].aval.shape[:2])
        return float(total)

    attention.LONG = np.inf  # the batched path has no loops, whose bodies would be counted once
    learner, signal = Learner.of(default_config("sleepfc")), np.zeros((BATCH, 10, 3000))
    with platform.tracing_for(platform.PLAIN):
        return 3 * count(jax.make_jaxpr(learner.logits)(learner.blank_state.variables, signal).jaxpr)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="timed turns of each; the median counts (default: 3)")
    parser.add_argument("--epochs", type=int, default=96, help="the night's length; time is linear in it (default: 96)")
    parser.add_argument("--no-compile", action="store_true", help="leave out torch.compile, which takes minutes")
    parser.add_argument("--lite-only", action="store_true", help="leave out the full-size model")
    parser.add_argument("--avx2", action="store_true", help="hold every side to AVX2, on a processor that has more")
    args = parser.parse_args()
    if args.avx2:
        hold_to_avx2()
    figures = {}

    def race(task: str, ours: str, prefix: str = "") -> float:
        """Returns how many times as fast we are as the faster twin."""
        twins = [prefix + name for name in (["eager"] if args.no_compile else ["eager", "compiled"])]
        programs = {name: ["-m", "benchmarks.pytorch.contenders", name, args.epochs] for name in (ours, *twins)}
        results = take_turns(task, programs, args.rounds)
        figures.update({f"{task}_{name}_{key}": value for name, each in results.items() for key, value in each.items()})
        return min(results[name]["s"] for name in twins) / results[ours]["s"]

    headline = {"lite_train_ratio": race("train", "sleepfc_lite", "lite_")}
    headline["lite_epochs_per_s"] = LITE_STEPS * LITE_BATCH * LITE_WINDOW / figures["train_sleepfc_lite_s"]
    if not args.lite_only:
        headline |= {f"{task}_ratio": race(task, "sleepfc") for task in ("train", "score")}
        step_s, peak = figures["train_sleepfc_s"], matrix_peak()
        headline |= {
            "peak_gb": figures["train_sleepfc_peak_gb"],
            "peak_share": useful_flops() / step_s / peak,
            "lite_ratio": headline["lite_epochs_per_s"] / (BATCH / step_s),
            "matrix_peak_gflops": peak / 1e9,
        }
    print_figures(headline | figures, as_json=args.json)


if __name__ == "__main__":
    main()
