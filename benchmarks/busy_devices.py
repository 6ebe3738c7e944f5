"""How busy the host would keep its accelerators. It measures the host, with a stand-in for the device.

It runs the real `train` on simulated nights, with its data, validation, checkpoints and copies to the devices, which
are a CPU's. Only the two compiled programs are replaced. They take a given time for each step, and a third of it for
each batch of predictions. The figure is the share of the time, from the first step to the last, that a device works.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

sys.path.append(str(Path(__file__).parents[1]))  # so that it also runs as a script

from benchmarks.harness.measuring import argument_parser, note, print_figures, run_python
from benchmarks.speed.scaling import copy_nights
from sleepfc_jax.simulator.cohort import write_cohort


class Case(NamedTuple):
    model: str
    devices: int
    step_s: float
    """A guess for a current GPU."""
    steps: int
    resident: str = "always"


CASES = {
    "sleepfc_1": Case("sleepfc", 1, 0.030, 1000),
    "sleepfc_8": Case("sleepfc", 8, 0.030, 1000),
    "sleepfc_lite_1": Case("sleepfc_lite", 1, 0.002, 1000),
    "sleepfc_lite_8": Case("sleepfc_lite", 8, 0.002, 500),
    "sleepfc_8_streamed": Case("sleepfc", 8, 0.030, 1000, "never"),
    "validation_share": Case("sleepfc_lite", 1, 0.002, 1000, "never"),
}
"""The last is the share of the device's work that is validation and calibration, in `fit` on many nights."""


class Pending:
    """A result that is not ready before a given time, as JAX's arrays are not."""

    def __init__(self, value: np.ndarray, ready_at: float) -> None:
        self._value, self._ready_at = value, ready_at

    def block_until_ready(self) -> "Pending":
        time.sleep(max(0, self._ready_at - time.perf_counter()))
        return self

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return np.array(self.block_until_ready()._value)


class StandIn:
    """As with real devices, a call returns at once, and runs when its inputs have arrived and the last has ended."""

    def __init__(self, step_s: float) -> None:
        self.step_s, self.free_at, self.calls = step_s, 0.0, []

    def programs(self, learner: Any, placement: Any) -> tuple[Any, Any]:
        import jax

        rng = np.random.default_rng(0)

        def run(kind: str, inputs: Any, counts: np.ndarray, result: np.ndarray) -> Pending:
            jax.block_until_ready(inputs)
            began, seconds = (
                max(time.perf_counter(), self.free_at),
                counts * self.step_s / (1 if kind == "steps" else 3),
            )
            self.free_at = began + seconds.max()
            self.calls += [(kind, began, self.free_at, seconds.mean())] * bool(counts.any())
            return Pending(result, self.free_at)

        def steps(states: Any, batches: Any, progress: Any, _: Any) -> Any:
            counts = np.asarray(progress[0])
            integers = np.array(states["int32"]) + counts[:, None]  # the steps of the state and of Adam
            states = states | {"int32": jax.device_put(integers, placement.state_sharding)}
            return states, run("steps", (states, batches), counts, np.ones(len(counts), np.float32))

        def logits(variables: Any, windows: Any, counts: Any, _: Any) -> Pending:
            result = rng.random((*windows.rows.shape[:3], *learner.logits_shape[1:]), np.float32)
            return run("logits", (variables, windows), np.asarray(counts), result)

        return steps, logits

    def busy_share(self) -> float:
        steps = [call for call in self.calls if call[0] == "steps"]
        first, last = steps[0][1], steps[-1][2]
        return sum(busy for _, began, _, busy in self.calls if first <= began < last) / (last - first)

    def validation_share(self) -> float:
        return sum(busy for kind, *_, busy in self.calls if kind == "logits") / sum(call[3] for call in self.calls)


def measure(name: str, nights: Path, rounds: int, scale: float) -> float:
    """In a process of its own, which has the case's number of devices."""
    case = CASES[name]
    os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(case.devices), "SLEEPFC_KERNELS": "0"}
    import jax

    import sleepfc_jax
    from sleepfc_jax.training.sweep import engine

    stand_in = StandIn(case.step_s)
    engine.programs, pack = stand_in.programs, engine.pack
    engine.pack = lambda tree, _: pack(tree, "gpu")
    put = jax.device_put  # a CPU's device may share a host array's memory, which an accelerator can't
    jax.device_put = lambda x, *where, **how: put(unshared(x), *where, **how)
    settings = {"data.dir": nights, "data.cache_dir": nights.parent / "cache", "resident": case.resident}
    settings |= {"train.max_steps": round(case.steps * scale), "train.phase1.patience": 0, "train.phase2.patience": 0}
    with tempfile.TemporaryDirectory() as run:
        if name == "validation_share":
            sleepfc_jax.fit(sleepfc_jax.load_config(f"custom:{case.model}", settings), run)
            return stand_in.validation_share()
        config = sleepfc_jax.load_config(
            f"custom:{case.model}", settings | {"cv.folds": 20, "cv.validation_subjects": 4}
        )
        sleepfc_jax.train(config, run, folds=range(min(20, rounds * case.devices)))
    return stand_in.busy_share()


def unshared(array: Any) -> Any:
    """XLA shares only memory that is aligned to 64 bytes. That is rare, and such an array is copied here."""
    return array.copy() if isinstance(array, np.ndarray) and array.ctypes.data % 64 == 0 else array


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), help="measure only these cases")
    parser.add_argument("--rounds", type=int, default=1, help="how many folds each device trains in turn (default: 1)")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of steps")
    parser.add_argument("--many", type=int, default=1000, help="the nights for validation_share (default: 1000)")
    args, figures = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as scratch:
        write_cohort(twenty := Path(scratch, "twenty"), subjects=20, hours=8, seed=0)
        for name in args.only:
            note(name)
            nights = copy_nights(twenty, Path(scratch, "many"), args.many) if name == "validation_share" else twenty
            figures[name] = json.loads(run_python([__file__, "measure", name, nights, args.rounds, args.scale]).output)
    print_figures(figures, as_json=args.json)


if __name__ == "__main__":
    if sys.argv[1:2] == ["measure"]:
        print(measure(sys.argv[2], Path(sys.argv[3]), int(sys.argv[4]), float(sys.argv[5])))
    else:
        main()
