"""Draws t-SNE plots of the features that a trained model computes for its test epochs (TSA-Net's Fig. 3)."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from ml_collections import ConfigDict

from sleepfc_jax.analysis.embedding import tsne
from sleepfc_jax.data.windows import Floats, Window
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.stored.model_file import ModelFile, read_model
from sleepfc_jax.report.comparison import write_feature_map
from sleepfc_jax.stages import UNSCORED
from sleepfc_jax.system.progress import track
from sleepfc_jax.training.initial import Variables
from sleepfc_jax.training.plan import Plan
from sleepfc_jax.training.step import Learner

_MAX_EPOCHS = 1500


def draw_features(plan: Plan, modules: Mapping[str, str], path: Path) -> None:
    """Draws the features of fold 0 only, because the models of different folds have different feature spaces."""
    config, folder, dataset = plan.config, plan.run, plan.dataset
    places = [
        (night, i)
        for night in dataset.of(folder.read_splits()[0]["test"])
        for i in np.flatnonzero(night.stages != UNSCORED)
    ]
    places = [places[i] for i in np.random.default_rng(config.seed).permutation(len(places))[:_MAX_EPOCHS]]
    signal = Window.of(config).cut([(night.signal, int(i) + 1) for night, i in places])

    outputs = module_outputs(config, read_model(folder.fold(0).model), signal, modules)
    features = {"Raw signal": signal.reshape(len(signal), -1)} | outputs
    points = {title: tsne(each) for title, each in track(features.items(), "t-SNE", len(features))}
    write_feature_map(path, points, np.array([night.stages[i] for night, i in places]), simulated=dataset.simulated)


def module_outputs(
    config: ConfigDict, model: ModelFile, signal: Floats, modules: Mapping[str, str]
) -> dict[str, Floats]:
    """Returns each module's output, with a row per window. `modules` maps titles to paths such as `extractor/fine`."""
    learner, variables = Learner.of(config), unflatten_dict(model.arrays, sep="/")
    capture, size = jax.jit(partial(_capture, learner, modules)), config.train.batch_size
    batches = [capture(variables, signal[start : start + size]) for start in range(0, len(signal), size)]
    return {title: np.concatenate([batch[title] for batch in batches]) for title in modules}


def check_modules(learner: Learner, modules: Mapping[str, str]) -> None:
    """Refuses a path that names no module, without running the model."""
    jax.eval_shape(partial(_capture, learner, modules), learner.blank_state.variables, learner.window.zeros(1))


def _capture(
    learner: Learner, modules: Mapping[str, str], variables: Variables, batch: jax.Array
) -> dict[str, jax.Array]:
    captured = learner.module.apply(variables, batch, train=False, capture_intermediates=True)[1]["intermediates"]
    found = {path.removesuffix("/__call__"): value for path, value in flatten_dict(captured, sep="/").items()}
    if unknown := [path for path in modules.values() if path not in found]:
        raise InputError("FEATURES", f"the model has no module {unknown[0]!r}", f"It has {listing(list(found), 30)}.")
    return {title: jax.tree.leaves(found[path])[-1].reshape(len(batch), -1) for title, path in modules.items()}
