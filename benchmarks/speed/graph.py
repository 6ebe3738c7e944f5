"""Each built-in model's graph: its logits in NumPy and ONNX Runtime against Flax's, and its time against the twin's.

The weights are random. Everything runs on one thread, and differences are in millionths.
"""

import dataclasses
import statistics
import time
from collections.abc import Callable

import jax
import numpy as np
import onnxruntime
from flax.traverse_util import flatten_dict

from benchmarks.harness.measuring import argument_parser, note, print_figures
from sleepfc_jax.catalog import MODELS
from sleepfc_jax.config import default_config
from sleepfc_jax.evaluator.graph.onnx_model import onnx_model
from sleepfc_jax.evaluator.network import NumpyBackend, load_program
from sleepfc_jax.formats.stored.model_file import ModelFile
from sleepfc_jax.system.parallel import one_blas_thread
from sleepfc_jax.training.graph.tracing import network_graph
from sleepfc_jax.training.step import Learner


def measure(name: str, rounds: int) -> dict[str, float]:
    config = default_config(name)
    learner, rng = Learner.of(config), np.random.default_rng(0)
    variables, graph = learner.init(0), network_graph(learner.module, learner.window)
    noise, key = rng.normal(size=(2, *learner.window.shape)).astype(np.float32), jax.random.key(0)
    statistics_of = jax.jit(lambda given: learner.apply(given, noise, train=True, rngs={"dropout": key})[1])
    for _ in range(50):  # or the logits would be far larger than a trained model's
        variables |= jax.device_get(statistics_of(variables))
    file = ModelFile(config.model.to_dict(), config.window.to_dict(), {}, {}, {}, flatten_dict(variables, sep="/"))
    twin, program = NumpyBackend(file), load_program(dataclasses.replace(file, graph=graph))
    size = min(twin.most_windows, 2) if MODELS[name].is_large else twin.most_windows
    # Neighbouring windows of a night overlap, which SleepFC's twin makes use of.
    night = rng.normal(size=(1000, 3000)).astype(np.float32)
    stops = [stop for stop in learner.window.covering(len(night)) if stop >= learner.window.epochs]
    signal = np.stack([night[stop - learner.window.epochs : stop] for stop in stops[:size]])

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(onnx_model(program, {}).SerializeToString(), options)
    ways: dict[str, Callable[[], np.ndarray]] = {
        "twin": lambda: twin.forward(signal),
        "graph": lambda: program(signal)[0],
        "onnx": lambda: session.run(None, {"window": signal})[0],
    }
    expected = jax.jit(lambda x: learner.module.apply(variables, x, train=False))(signal)
    figures = {f"{way}_difference_e-6": 1e6 * float(np.abs(run() - expected).max()) for way, run in ways.items()}
    times: dict[str, list[float]] = {way: [] for way in ways}
    for way, run in list(ways.items()) * rounds:
        began = time.perf_counter()
        run()
        times[way].append(time.perf_counter() - began)
    ms = {way: 1000 * statistics.median(each) for way, each in times.items()}
    return figures | {f"{way}_ms": each for way, each in ms.items()} | {"graph_over_twin": ms["graph"] / ms["twin"]}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("models", nargs="*", default=["sleepfc", "sleepfc_lite", "sleepfcn", "tsanet", "mltcn"])
    parser.add_argument("--rounds", type=int, default=9)
    args, figures = parser.parse_args(), {}
    for name in args.models:
        note(name)
        with one_blas_thread():
            figures |= {f"{name}_{key}": value for key, value in measure(name, args.rounds).items()}
    print_figures(figures, as_json=args.json)


if __name__ == "__main__":
    main()
