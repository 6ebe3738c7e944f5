"""SleepFC's forward pass in NumPy. Each function mirrors the Flax module of the same name."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sleepfc_jax.evaluator import layers as nn
from sleepfc_jax.evaluator.backbones import other_pyramid
from sleepfc_jax.evaluator.layers import Array, Scope


def forward(model: Scope, window: Array, sizes: Mapping[str, Any], labelled: int) -> Array:
    """Maps windows of shape (batch, epochs, samples) to logits of shape (batch, labelled, levels, stages)."""
    x, ablation = window.reshape(len(window), -1, 1), sizes["ablation"]
    if ablation["backbone"] == "sleepfc":
        levels = _pyramid(model / "pyramid", _stem(model / "stem", x) if sizes["stem_filters"] else x, sizes)
    else:
        levels = other_pyramid(model, x, ablation["backbone"])
    if ablation["context"]:
        levels = _cross_scale(model / "cross_scale", levels, sizes["pools"][-2:], sizes["order"])
    levels = levels[-ablation["kept_levels"] :]
    encoded = [_encoder(model / "encoder", x, levels[0].shape[1] / x.shape[1], sizes) for x in levels]
    return np.stack([_classifier(model / "classifier", x, labelled) for x in encoded], axis=2)


def _stem(stem: Scope, signal: Array) -> Array:
    envelope = nn.groups(np.abs(nn.conv(stem / "filters", signal, stride=5)), 5).mean(2)
    return nn.batch_norm(stem / "norm", np.log1p(4 * envelope))


def _pyramid(pyramid: Scope, x: Array, sizes: Mapping[str, Any]) -> list[Array]:
    outputs = []
    for i, depth in enumerate(sizes["block_depths"]):
        if i:
            x = nn.groups(x, sizes["pools"][i - 1]).max(2)
        x = _conv_block(pyramid / f"block_{i}", x, depth)
        outputs.append(x)
    return [nn.dense(pyramid / f"lateral_{i}", x) for i, x in enumerate(outputs[-3:])]


def _conv_block(block: Scope, x: Array, depth: int) -> Array:
    for i in range(depth):
        x = nn.batch_norm(block / f"norm_{i}", nn.conv(block / f"conv_{i}", x))
        if i == depth - 1:
            squeezed = nn.relu(nn.dense(block / "gate/squeeze", x.mean(1, keepdims=True)))
            x *= nn.sigmoid(nn.dense(block / "gate/excite", squeezed))
        x = nn.leaky_relu(x, block[f"prelu_{i}/negative_slope"])
    return x


def _cross_scale(block: Scope, levels: Sequence[Array], pools: Sequence[int], order: str) -> list[Array]:
    def context(source: int, target: int) -> Array:
        scope = block / f"context_{source}_to_{target}"
        if source > target:
            return _top_down(scope, levels[target], levels[source])
        if source < target:
            *before, stride = pools[source:target]
            return _bottom_up(scope, levels[source], levels[target], math.prod(before), stride)
        return _self_context(scope, levels[target])

    fused = []
    for target, level in enumerate(levels):
        maps = [level if source == "F" else context(int(source) - 3, target) for source in order]
        fused.append(nn.conv(block / f"fuse_{target}", np.concatenate(maps, axis=-1)))
    return fused


def _self_context(scope: Scope, x: Array) -> Array:
    key = nn.dense(scope / "query_key", x)
    mixture = nn.softmax(nn.dense(scope / "mixture", key.mean(1)))
    parts = np.stack(np.split(key, mixture.shape[1], axis=-1), axis=1)
    weights = np.einsum("bp,bpqk->bqk", mixture, nn.softmax(parts @ parts.mT * parts.shape[-1] ** -0.5))
    return nn.batch_norm(scope / "norm", weights @ nn.conv(scope / "value", x)) + x


def _top_down(scope: Scope, fine: Array, coarse: Array) -> Array:
    summary = nn.dense(scope / "key", coarse).mT @ nn.dense(scope / "value", coarse) / coarse.shape[1]
    return nn.dense(scope / "out", nn.dense(scope / "query", fine) @ summary)


def _bottom_up(scope: Scope, fine: Array, coarse: Array, pool: int, stride: int) -> Array:
    channel_weights = nn.relu(nn.dense(scope / "key", fine.mean(1, keepdims=True)))
    value = nn.pad_to_multiple(nn.dense(scope / "value", nn.groups(fine, pool).mean(2)), stride)
    shortened = nn.conv(scope / "shorten", value, stride=stride, padding=(0, 0))
    return nn.relu(nn.dense(scope / "query", coarse) * channel_weights + shortened)


def _encoder(encoder: Scope, x: Array, stride: float, sizes: Mapping[str, Any]) -> Array:
    _, time, width = x.shape
    angles = (np.arange(time) * stride + (stride - 1) / 2)[:, None] * 10_000 ** (-np.arange(0, width, 2) / width)
    x = x + np.stack([np.sin(angles), np.cos(angles)], axis=-1).reshape(time, width).astype(np.float32)
    for i in range(sizes["layers"]):
        layer = encoder / f"layer_{i}"
        x = nn.layer_norm(layer / "attention_norm", x + nn.self_attention(layer / "attention", x, sizes["heads"]))
        x = nn.layer_norm(layer / "out_norm", x + nn.dense(layer / "out", nn.relu(nn.dense(layer / "hidden", x))))
    return x


def _classifier(classifier: Scope, encoded: Array, labelled: int) -> Array:
    states = np.tanh(nn.dense(classifier / "states", encoded)).reshape(len(encoded), labelled, -1, encoded.shape[2])
    weights = nn.softmax(nn.dense(classifier / "score", states), axis=2)
    return nn.dense(classifier / "logits", (weights * states).sum(2))
