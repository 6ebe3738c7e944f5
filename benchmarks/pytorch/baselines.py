"""Checks five baselines against braindecode's and PhysioEx's: the logits with the same weights, and a training step.

pip install torch==2.13.0 braindecode==1.8.1 && pip install --no-deps physioex==2.0.4
"""

import sys

import numpy as np

from benchmarks.harness.measuring import argument_parser, note, print_figures
from benchmarks.harness.turns import Tasks, serve, take_turns
from sleepfc_jax import default_config
from sleepfc_jax.data.windows import Window
from sleepfc_jax.simulator.cohort import simulate_night

NAMES = ("attnsleep", "deepsleepnet", "tinysleepnet", "seqsleepnet", "sleeptransformer")
TABLE_V = {"seqsleepnet": 1.37e5, "sleeptransformer": 3.70e6, "xsleepnet": 5.74e6}


def batch_of(name: str, size: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    config = default_config(name)
    window, size = Window(**config.window), size or config.train.batch_size
    eeg, stages = simulate_night(0, 0, 8, 100)
    signal = np.resize(eeg.astype(np.float32), (size, *window.shape))
    return signal, np.resize(stages, (size, window.epochs))[:, -window.labelled :].astype(np.int32)


def largest_difference(name: str) -> float:
    """Every variable is moved from its first value, and the statistics are those of the signal."""
    import jax
    import torch

    from benchmarks.pytorch.their_baselines import BUILDERS
    from sleepfc_jax.training.step import Learner

    learner, signal, rng = Learner.of(default_config(name)), batch_of(name, 3)[0], np.random.default_rng(0)

    def moved(path: tuple, value: np.ndarray) -> np.ndarray:
        is_unknown_to_torch = path[-1].key == "peepholes"
        return value + (0 if is_unknown_to_torch else rng.normal(0, value.std() or 0.1, value.shape).astype("f") / 2)

    variables = learner.init(0)
    variables["params"] = jax.tree.map_with_path(moved, variables["params"])
    settle = jax.jit(lambda own: own | learner.apply(own, signal, train=True, rngs={"dropout": jax.random.key(0)})[1])
    for _ in range(30):
        variables = settle(variables)
    ours, variables = np.asarray(jax.jit(learner.logits)(variables, signal)), jax.device_get(variables)
    theirs = BUILDERS[name]()
    theirs.load(variables["params"], variables["batch_stats"])
    logits = theirs.module.eval()(theirs.prepare(torch.tensor(signal), variables["batch_stats"]))
    note(f"{name}: the logits have an SD of {ours.std():.2f}")
    return float(abs(logits.detach().numpy().reshape(ours.shape) - ours).max())


def our_step(name: str) -> Tasks:
    import jax

    from sleepfc_jax.models.layers.platform import Target, tracing_for
    from sleepfc_jax.training.step import Batch, Learner

    learner, batch = Learner.of(default_config(name)), Batch(*batch_of(name), np.float32(1e-4))
    states, step = [learner.start(learner.init(0), np.ones((5, 5)), 0)], jax.jit(learner.step, donate_argnums=0)

    def train() -> None:
        with tracing_for(Target("cpu")):
            states.append(jax.block_until_ready(step(states.pop(), batch)))

    return {"train": train}


def their_step(name: str) -> Tasks:
    import torch

    from benchmarks.pytorch.their_baselines import BUILDERS

    theirs, (signal, labels) = BUILDERS[name](), map(torch.tensor, batch_of(name))
    statistics = {"spectrogram": {"norm": {"mean": np.float32(8), "var": np.float32(4)}}}
    inputs = theirs.prepare(signal, statistics | {"extractor": statistics})
    optimiser = torch.optim.Adam(theirs.module.parameters(), 1e-4, fused=True)

    def train() -> None:
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(theirs.module(inputs).reshape(-1, 5), labels.ravel().long()).backward()
        optimiser.step()

    return {"train": train}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("models", nargs="*", default=NAMES)
    parser.add_argument("--rounds", type=int, default=5, help="timed steps for each side; 0 leaves out the race")
    parser.add_argument("--no-logits", action="store_true")
    args, figures = parser.parse_args(), {}
    for name in args.models if args.rounds else ():  # before this process has JAX's and PyTorch's threads
        times = take_turns("train", {side: [__file__, side, name] for side in ("--ours", "--theirs")}, args.rounds)
        ours, theirs = (each["s"] for each in times.values())
        figures |= {f"{name}_ours_s": ours, f"{name}_theirs_s": theirs, f"{name}_speed_up": theirs / ours}
    for name in () if args.no_logits else args.models:
        figures[f"{name}_logit_difference"] = f"{largest_difference(name):.1e}"

    from sleepfc_jax.training.step import Learner

    for name in (*NAMES, "xsleepnet"):
        paper = f" (Table V: {TABLE_V[name]:,.0f})" if name in TABLE_V else ""
        figures[f"{name}_parameters"] = f"{Learner.of(default_config(name)).size:,}{paper}"
    print_figures(figures, as_json=args.json)


if __name__ == "__main__":
    if side := {"--ours": our_step, "--theirs": their_step}.get("".join(sys.argv[1:2])):
        serve(side(sys.argv[2]))
    else:
        main()
