"""SleepFCN's forward pass in NumPy."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sleepfc_jax.evaluator import layers as nn
from sleepfc_jax.evaluator.layers import Array, Scope


def forward(model: Scope, window: Array, sizes: Mapping[str, Any], labelled: int) -> Array:
    epochs = 1 if sizes["as_one_epoch"] else window.shape[1]
    x = _extractor(model / "extractor", window.reshape(len(window), -1, 1), pool=2 * epochs)
    for i in range(sizes["blocks"]):
        x = _residual_block(model / f"block_{i}", x, 2**i)
    last_epoch = x[:, -math.ceil(x.shape[1] / epochs) :]
    return nn.dense(model / "logits", nn.relu(nn.dense(model / "hidden", last_epoch))).mean(1)[:, None, None]


def _extractor(extractor: Scope, signal: Array, pool: int) -> Array:
    x = np.concatenate([_branch(extractor / "fine", signal, 6), _branch(extractor / "coarse", signal, 24)], axis=-1)
    for i in range(2):
        x = nn.relu(nn.conv(extractor / f"merge_{i}", x))
    return nn.groups(x, pool).mean(2)


def _branch(branch: Scope, x: Array, first_stride: int) -> Array:
    for i, (stride, pool) in enumerate(((first_stride, 24 // first_stride), (1, 1), (1, 2))):
        x = nn.batch_norm(branch / f"norm_{i}", nn.conv(branch / f"conv_{i}", x, stride=stride))
        x = nn.groups(nn.leaky_relu(x, 0.01), pool).max(2)
    return x


def _residual_block(block: Scope, x: Array, dilation: int) -> Array:
    y, dilation = x, min(dilation, x.shape[1])  # a larger dilation would also read only the zero padding
    for i in range(2):
        y = nn.conv(block / f"conv_{i}", y, dilation=dilation, padding=(2 * dilation, 0))
        y = nn.relu(nn.batch_norm(block / f"norm_{i}", y))
    return y + (nn.dense(block / "skip", x) if "skip/kernel" in block else x)
