"""Draws t-SNE plots of the features that a trained model computes for its test epochs (TSA-Net's Fig. 3)."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from sklearn.decomposition import PCA
from sklearn.manifold import TSNE

from sleepfc_jax.data.windows import Window
from sleepfc_jax.formats.model_file import read_model
from sleepfc_jax.progress import track
from sleepfc_jax.report.comparison import write_feature_map
from sleepfc_jax.stages import UNSCORED
from sleepfc_jax.training.intermediates import module_outputs
from sleepfc_jax.training.run import Plan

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
    signal = Window(**config.window).cut([(night, int(i) + 1) for night, i in places])

    outputs = module_outputs(config, read_model(folder.fold(0).model), signal, modules)
    features = {"Raw signal": signal.reshape(len(signal), -1)} | outputs
    points = {title: _embed(each, config.seed) for title, each in track(features.items(), "t-SNE", len(features))}
    write_feature_map(path, points, np.array([night.stages[i] for night, i in places]), simulated=dataset.simulated)


def _embed(features: np.ndarray, seed: int) -> np.ndarray:
    reduced = PCA(min(50, *features.shape), random_state=seed).fit_transform(features)
    return np.asarray(TSNE(perplexity=min(30, len(features) / 4), random_state=seed).fit_transform(reduced))
