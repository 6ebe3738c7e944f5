"""Each model's size, and its speed in training and in the NumPy evaluator, all in one run."""

import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from flax.traverse_util import flatten_dict

from benchmarks.harness.measuring import argument_parser, note, print_figures
from benchmarks.pytorch.contenders import training_step
from sleepfc_jax.catalog import MODELS
from sleepfc_jax.config import default_config
from sleepfc_jax.data.epochs import Epochs
from sleepfc_jax.evaluator.network import Network
from sleepfc_jax.evaluator.readout import Readout
from sleepfc_jax.formats.stored.model_file import ModelFile, write_model
from sleepfc_jax.training.step import Learner


def seconds(work: object) -> float:
    """The second time, after compiling."""
    work()
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def write_untrained(name: str, path: Path) -> Path:
    config = default_config(name)
    provenance = {"channels": [], "subjects": [], "digests": [], "simulated": True}
    sections = (config[section].to_dict() for section in ("model", "window", "preprocessing"))
    arrays = flatten_dict(Learner.of(config).init(0), sep="/")
    write_model(path, ModelFile(*sections, Readout().stored(), provenance, arrays))
    return path


def measure(name: str) -> dict[str, float]:
    config, is_slow = default_config(name), bool(MODELS[name].is_large)
    night = np.random.default_rng(0).normal(0, 30, (16 if is_slow else 400, 3000)).astype(np.float32)
    steps = 1 if is_slow else 10
    learner, _, state, train = training_step(config, night, steps)
    with tempfile.TemporaryDirectory() as folder:
        network = Network(write_untrained(name, Path(folder, "model.npz")))
    return {
        "parameters": sum(leaf.size for leaf in jax.tree.leaves(state.variables["params"])),
        "train_epochs_per_s": steps * config.train.batch_size * learner.window.span / seconds(train),
        "score_epochs_per_s": len(night) / seconds(lambda: network.logits(Epochs.of(night))),
    }


if __name__ == "__main__":
    as_json, figures = argument_parser(__doc__).parse_args().json, {}
    for model in ("sleepfc", "sleepfc_plus", "sleepfc_lite", "sleepfcn", "tsanet", "mltcn"):
        note(model)
        figures |= {f"{model}_{key}": value for key, value in measure(model).items()}
    print_figures(figures, as_json=as_json)
