"""SleepFC's forward pass in NumPy. Each function mirrors the Flax module of the same name."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sleepfc_jax.evaluator import layers as nn
from sleepfc_jax.evaluator.layers import Array, Scope
from sleepfc_jax.layer_sizes import TSANET_BRANCHES, UTIME_POOLS, XSLEEPNET_WIDTHS, equal_parts

_STEM_STRIDE = _STEM_POOL = 5


def forward(model: Scope, window: Array, sizes: Mapping[str, Any], labelled: int) -> Array:
    """Maps windows of shape (batch, epochs, samples) to logits of shape (batch, labelled, levels, stages)."""
    x, ablation = window.reshape(len(window), -1, 1), sizes["ablation"]
    if ablation["backbone"] == "sleepfc":
        levels = _pyramid(model / "pyramid", _stem(model / "stem", x) if sizes["stem_filters"] else x, sizes)
    else:
        levels = _other_pyramid(model, x, ablation["backbone"])
    if ablation["context"]:
        levels = _cross_scale(model / "cross_scale", levels, sizes["pools"][-2:], sizes["order"])
    levels = levels[-ablation["kept_levels"] :]
    encoded = _encoder(model / "encoder", levels, sizes)
    return np.stack([_classifier(model / "classifier", x, labelled) for x in encoded], axis=2)


def _stem(stem: Scope, signal: Array) -> Array:
    """Works on one window at a time, so that the filters' outputs stay in the cache."""
    kernel = stem["filters/kernel"][:, 0] * np.float32(4 / _STEM_POOL)
    patches = nn.patches(signal, len(kernel), _STEM_STRIDE).reshape(len(signal), -1, _STEM_POOL, len(kernel))
    envelopes, patches = np.empty((*patches.shape[:2], kernel.shape[1]), np.float32), np.moveaxis(patches, 2, 0)

    def compute(windows: int | slice, steps: slice) -> None:
        bands = np.ascontiguousarray(patches[:, windows, steps]) @ kernel
        envelopes[windows, steps] = np.log(np.abs(bands, out=bands).sum(0, initial=1))

    # A night's windows overlap by half. The shared half is the same in both, except near their zero padding.
    half, edge = envelopes.shape[1] // 2, -(-len(kernel) // (_STEM_STRIDE * _STEM_POOL))
    halves = signal.reshape(len(signal), 2, -1)
    overlaps = np.r_[False, np.all(halves[:-1, 1] == halves[1:, 0], axis=1) & (edge < half)]
    for i, overlap in enumerate(overlaps):
        if overlap:
            envelopes[i, : half - edge] = envelopes[i - 1, half:-edge]
        else:
            compute(i, slice(half - edge))
        compute(i, slice(half - edge, None))
    compute(slice(None), slice(edge))
    return nn.batch_norm(stem / "norm", envelopes)


def _pyramid(pyramid: Scope, x: Array, sizes: Mapping[str, Any]) -> list[Array]:
    levels: list[Array] = []
    blocks = list(zip(sizes["block_depths"], (*sizes["pools"], 1), strict=True))
    for i, (depth, pool) in enumerate(blocks):
        is_level = i >= len(blocks) - 3
        x = _conv_block(pyramid / f"block_{i}", x, depth, 1 if is_level else pool)
        if is_level:
            levels.append(nn.dense(pyramid / f"lateral_{len(levels)}", x))
            x = nn.max_pool(x, pool)
    return levels


def _conv_block(block: Scope, x: Array, depth: int, pool: int) -> Array:
    for i in range(depth):
        kernel, (gain, shift) = block[f"conv_{i}/kernel"], nn.batch_norm_affine(block / f"norm_{i}")
        x, slope = nn.convolve(x, kernel * gain), block[f"prelu_{i}/negative_slope"]
        if i < depth - 1:
            x = nn.leaky_relu(x + shift, slope)
    squeezed = nn.relu(nn.dense(block / "gate/squeeze", nn.mean(x, -2) + shift))
    gate = nn.sigmoid(nn.dense(block / "gate/excite", squeezed))
    if slope >= 0:  # then nothing that follows changes which step is the greatest, and pooling can come first
        x, pool = nn.max_pool(x, pool), 1
    return nn.max_pool(nn.leaky_relu(x + shift, slope), pool) * gate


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
    mixture = nn.softmax(nn.dense(scope / "mixture", nn.mean(key, -2)[:, 0]))
    parts, value = nn.by_head(key, mixture.shape[1]), nn.conv(scope / "value", x)
    attended = nn.attention(parts, parts, value[:, None])
    mixed = (mixture[:, None] @ attended.reshape(*mixture.shape, -1)).reshape(x.shape)
    return nn.batch_norm(scope / "norm", mixed) + x


def _top_down(scope: Scope, fine: Array, coarse: Array) -> Array:
    summary = nn.dense(scope / "key", coarse).mT @ nn.dense(scope / "value", coarse) / coarse.shape[1]
    return nn.dense(scope / "out", nn.dense(scope / "query", fine) @ summary)


def _bottom_up(scope: Scope, fine: Array, coarse: Array, pool: int, stride: int) -> Array:
    channel_weights = nn.relu(nn.dense(scope / "key", nn.mean(fine, -2)))
    value = nn.pad_to_multiple(nn.dense(scope / "value", nn.groups(fine, pool).mean(2)), stride)
    shortened = nn.conv(scope / "shorten", value, stride=stride, padding=(0, 0))
    return nn.relu(nn.dense(scope / "query", coarse) * channel_weights + shortened)


def _encoder(encoder: Scope, levels: Sequence[Array], sizes: Mapping[str, Any]) -> list[Array]:
    starts = list(itertools.accumulate(x.shape[1] for x in levels[:-1]))
    x = np.concatenate([x + _positions(*x.shape[1:], levels[0].shape[1] / x.shape[1]) for x in levels], axis=1)
    for i in range(sizes["layers"]):
        layer = encoder / f"layer_{i}"
        attended = nn.self_attention(layer / "attention", x, sizes["heads"], starts)
        x = nn.layer_norm(layer / "attention_norm", x + attended)
        x = nn.layer_norm(layer / "out_norm", x + nn.dense(layer / "out", nn.relu(nn.dense(layer / "hidden", x))))
    return np.split(x, starts, axis=1)


@functools.lru_cache(16)
def _positions(time: int, width: int, stride: float) -> Array:
    angles = (np.arange(time) * stride + (stride - 1) / 2)[:, None] * 10_000 ** (-np.arange(0, width, 2) / width)
    return np.stack([np.sin(angles), np.cos(angles)], axis=-1).reshape(time, width).astype(np.float32)


def _classifier(classifier: Scope, encoded: Array, labelled: int) -> Array:
    states = equal_parts(np.tanh(nn.dense(classifier / "states", encoded)), labelled)
    weights = nn.softmax(nn.dense(classifier / "score", states), axis=2)
    return nn.dense(classifier / "logits", (weights * states).sum(2))


def _other_pyramid(model: Scope, signal: Array, backbone: str) -> list[Array]:
    """The other backbones of the paper's Table II."""
    taps = {"utime": _utime, "xsleepnet": _xsleepnet, "attnsleep": _attnsleep}[backbone](model / "taps", signal)
    return [nn.dense(model / f"lateral_{i}", x) for i, x in enumerate(taps[-3:])]


def _utime(scope: Scope, x: Array) -> list[Array]:
    taps = []
    for i, pool in enumerate(UTIME_POOLS):
        x = nn.groups(x, pool).max(2)
        for j in range(2):
            x = nn.relu(nn.batch_norm(scope / f"norm_{i}_{j}", nn.conv(scope / f"conv_{i}_{j}", x, dilation=2)))
        taps.append(x)
    return taps


def _xsleepnet(scope: Scope, x: Array) -> list[Array]:
    taps = []
    for i in range(len(XSLEEPNET_WIDTHS)):
        x = nn.batch_norm(scope / f"norm_{i}", nn.conv(scope / f"conv_{i}", x, stride=2))
        x = nn.leaky_relu(x, scope[f"prelu_{i}/negative_slope"])
        taps.append(x)
    return taps


def _attnsleep(scope: Scope, x: Array) -> list[Array]:
    from sleepfc_jax.evaluator.tsanet import branch  # it imports SciPy, which takes long

    branches = [branch(scope / name, x, TSANET_BRANCHES[name]) for name in ("fine", "coarse")]
    return [np.concatenate(taps, axis=1) for taps in zip(*branches, strict=True)]
