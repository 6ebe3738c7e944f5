"""Full-size SleepFC against its PyTorch twin, in float32. They take turns, so both meet the same machine."""

import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from contenders import BATCH, LITE_STEPS
from measuring import argument_parser, note, peak_mb, print_figures

LITE_LABELS = LITE_STEPS * 8 * 20


class Contender:
    def __init__(self, name: str, epochs: int) -> None:
        command = [sys.executable, str(Path(__file__).with_name("contenders.py")), name, str(epochs)]
        self.name = name
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1)

    def time(self, task: str) -> float:
        print(task, file=self.process.stdin)
        seconds = float(self.process.stdout.readline())
        note(f"{self.name}, {task}: {seconds:.1f} s")
        return seconds

    def finish(self) -> float:
        """Its peak memory in GB."""
        self.process.stdin.close()
        return peak_mb(self.process) / 1000


def take_turns(task: str, names: list[str], rounds: int, epochs: int) -> dict[str, dict[str, float]]:
    contenders = [Contender(name, epochs) for name in names]
    first = [contender.time(task) for contender in contenders]
    turns = [[contender.time(task) for contender in contenders] for _ in range(rounds)]
    figures = {}
    for contender, cold, warm in zip(contenders, first, map(statistics.median, zip(*turns, strict=True)), strict=True):
        figures[contender.name] = {"s": warm, "compile_s": max(0.0, cold - warm), "peak_gb": contender.finish()}
    return figures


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
    from sleepfc_jax.models import attention, platform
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
    args = parser.parse_args()

    twins = ["eager"] if args.no_compile else ["eager", "compiled"]
    train = take_turns("train", ["sleepfc", "sleepfc_lite", *twins], args.rounds, args.epochs)
    score = take_turns("score", ["sleepfc", *twins], args.rounds, args.epochs)
    step_s, peak = train["sleepfc"]["s"], matrix_peak()
    figures = {
        "train_ratio": min(train[name]["s"] for name in twins) / step_s,
        "score_ratio": min(score[name]["s"] for name in twins) / score["sleepfc"]["s"],
        "peak_gb": train["sleepfc"]["peak_gb"],
        "peak_share": useful_flops() / step_s / peak,
        "lite_ratio": LITE_LABELS / train["sleepfc_lite"]["s"] / (BATCH / step_s),
        "matrix_peak_gflops": peak / 1e9,
    }
    for task, results in (("train", train), ("score", score)):
        figures |= {f"{task}_{name}_{key}": value for name, each in results.items() for key, value in each.items()}
    print_figures(figures, as_json=args.json)


if __name__ == "__main__":
    main()
