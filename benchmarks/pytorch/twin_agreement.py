"""Checks that the PyTorch twin, given our weights, has our logits, loss and gradients.

With both sides in float64, every gradient must agree on its own scale. That checks the mathematics.
Float32 then checks the CPU kernels, which have no float64.
"""

import sys
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
import torch
from flax.traverse_util import flatten_dict

from benchmarks.harness.measuring import argument_parser, print_figures
from benchmarks.pytorch.twin import SIZES, SleepFC, caftlf, from_flax, load_flax
from sleepfc_jax.config import default_config
from sleepfc_jax.models.layers.platform import Target, tracing_for
from sleepfc_jax.training.step import Batch, Learner

TOLERANCES = {
    "float64_logits_error": 1e-10,
    "float64_loss_error": 1e-10,
    "float64_gradient_error": 1e-7,
    "logits_error": 1e-4,
    "loss_error": 1e-4,
    "gradient_error": 1e-2,  # rounding decides which sample wins a near tie in a max-pool or a PReLU
}


class Results(NamedTuple):
    logits: np.ndarray
    loss: np.ndarray
    grads: dict[str, np.ndarray]


def ours(precision: str, model: str, variables: dict, batch: Batch, weights: np.ndarray) -> Results:
    config = default_config(model)
    config.precision, config.train.random_gain, config.train.random_sign = precision, 1.0, False
    with jax.enable_x64(precision == "float64"):
        learner = Learner.of(config)
        state = learner.start(jax.tree.map(lambda x: np.asarray(x, precision), variables), weights, 0)
        with tracing_for(Target("cpu")):
            (loss, _), grads = jax.jit(jax.value_and_grad(learner.loss, has_aux=True))(state.params, state, batch)
            logits = jax.jit(learner.logits)(state.variables, batch.signal)
    named = from_flax(flatten_dict({"params": grads["network"]}, sep="/"))
    return Results(np.asarray(logits), np.asarray(loss), {name: grad.numpy() for name, grad in named.items()})


def theirs(dtype: torch.dtype, model: str, variables: dict, batch: Batch, weights: np.ndarray) -> Results:
    torch.set_default_dtype(dtype)  # for the positional encoding too
    twin, x = SleepFC(SIZES[model]), torch.tensor(batch.signal, dtype=dtype)
    load_flax(twin, flatten_dict(variables, sep="/"))
    with torch.no_grad():
        logits = twin.eval()(x)
    loss = caftlf(twin.train()(x), torch.tensor(batch.labels), torch.tensor(weights))
    loss.backward()
    return Results(logits.numpy(), loss.detach().numpy(), {name: w.grad.numpy() for name, w in twin.named_parameters()})


def errors(model: str, seed: int) -> dict[str, float]:
    """Relative errors against the twin in float64. For gradients, that of the worst parameter."""
    rng, learner = np.random.default_rng(seed), Learner.of(default_config(model))
    # Biases start at 0 and scales at 1, where a mix-up between them could hide.
    variables = jax.tree.map(lambda x: x + np.float32(rng.uniform(0, 0.1, x.shape) * (x.ndim < 2)), learner.init(0))
    signal = (rng.normal(size=(3, learner.window.epochs, 3000)) * [[[10]], [[30]], [[60]]]).astype(np.float32)
    labels = 2 * np.arange(3 * learner.window.labelled).reshape(3, -1) % 5
    inputs = model, variables, Batch(signal, labels, 0.0), np.float32(1 + rng.random((5, 5)))

    true = theirs(torch.float64, *inputs)
    double, single, their_single = ours("float64", *inputs), ours("float32", *inputs), theirs(torch.float32, *inputs)
    typical = np.median([np.linalg.norm(grad) for grad in true.grads.values()])
    slopes = [name for name in true.grads if "prelu" in name]

    def error(found: np.ndarray, expected: np.ndarray, floor: float = 0) -> float:
        return float(np.linalg.norm(found - expected) / max(np.linalg.norm(expected), floor))

    def worst(found: Results, names: Iterable[str] = true.grads, floor: float = 0) -> float:
        return max(error(found.grads[name], true.grads[name], floor) for name in names)

    return {
        "float64_logits_error": error(double.logits, true.logits),
        "float64_loss_error": error(double.loss, true.loss),
        "float64_gradient_error": worst(double),
        "float64_slope_error": worst(double, slopes),
        "logits_error": error(single.logits, true.logits),
        "loss_error": error(single.loss, true.loss),
        # A PReLU slope's gradient is what is left when millions of terms cancel, and float32 can't resolve a small
        # one. So in float32 a gradient is judged on at least a typical one's scale.
        "gradient_error": worst(single, floor=typical),
        "twins_own_float32_error": worst(their_single, floor=typical),
        "slope_error": worst(single, slopes),
        "twins_own_float32_slope_error": worst(their_single, slopes),
    }


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--model", choices=SIZES, default="sleepfc")
    args = parser.parse_args()
    # A fault shows on every input. A near tie that rounding decides the other way shows only on some.
    each = [errors(args.model, seed) for seed in range(3)]
    found, as_json = {name: float(np.median([one[name] for one in each])) for name in each[0]}, args.json
    found["gradient_error_on_the_worst_input"] = max(one["gradient_error"] for one in each)
    print_figures({name: value if as_json else f"{value:.1e}" for name, value in found.items()}, as_json=as_json)
    sys.exit(not all(found[name] < limit for name, limit in TOLERANCES.items()))
