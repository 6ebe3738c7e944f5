"""Traces the training step of every shipped config, model and study, for each kind of device and in both precisions."""

import itertools
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax._src.cudnn import fused_attention_stablehlo as cudnn
from ml_collections import ConfigDict

from benchmarks.harness.measuring import argument_parser, note, print_figures
from sleepfc_jax.catalog import MODELS
from sleepfc_jax.config.fields import in_phase, phases
from sleepfc_jax.config.loading import load_config
from sleepfc_jax.errors import one_line
from sleepfc_jax.models.layers.platform import Target, tracing_for
from sleepfc_jax.stages import EPOCH_SAMPLES
from sleepfc_jax.studies.definition import load_study
from sleepfc_jax.training.step import Batch, Learner

_CONFIGS = Path(__file__).parents[2] / "configs"
# A GPU without cuDNN's attention takes the path that this one takes in float32.
_TARGETS = Target("cpu"), Target("gpu", has_cudnn_attention=True), Target("tpu")


def shipped() -> Iterator[tuple[str, ConfigDict]]:
    for name in [*(path.stem for path in sorted(_CONFIGS.glob("*.py"))), *(f"custom:{model}" for model in MODELS)]:
        yield name, load_config(name)
    for path in sorted(_CONFIGS.glob("studies/*.py")):
        for run in load_study(path.stem, "sleep_edf_20", {}, Path("unused")).runs:
            yield f"{path.stem}, {run.name}", run.config


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--only", default="", help="trace only the configs whose name holds this text")
    args = parser.parse_args()
    cudnn.check_cudnn_version = lambda: 91000
    learners, failures = {}, {}
    for (name, config), precision in itertools.product(
        (each for each in shipped() if args.only in each[0]), ("float32", "bfloat16")
    ):
        config.precision = precision
        if config.model.get("layers"):  # they are all alike
            config.model.layers = 1
        for phase in phases(config):
            learners.setdefault(Learner.of(in_phase(config, phase)), f"{name}, phase {phase}, {precision}")
    for learner, name in learners.items():
        note(name)
        signal = np.zeros((2, learner.window.epochs, EPOCH_SAMPLES), np.float32)
        batch = Batch(signal, np.zeros((2, learner.window.labelled), np.int8), np.float32(0))
        for target in _TARGETS:
            try:
                with tracing_for(target):
                    jax.eval_shape(learner.step, learner.blank_state, batch)
            except Exception as error:
                failures[f"{name}, {target.platform}"] = one_line(error)
        jax.clear_caches()
    print_figures({"traced": len(learners) * len(_TARGETS), "failed": len(failures), **failures}, as_json=args.json)
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
