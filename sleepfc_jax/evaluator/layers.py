"""Flax's layers in NumPy, for arrays of shape (batch, time, width)."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Array = NDArray[np.float32]


class Scope:
    """The parameters and batch statistics of one module. `scope / "child"` is the scope of a submodule."""

    def __init__(self, arrays: Mapping[str, Array], path: str = "") -> None:
        self._arrays, self._path = arrays, path

    def __truediv__(self, name: str) -> "Scope":
        return Scope(self._arrays, f"{self._path}/{name}")

    def __getitem__(self, name: str) -> Array:
        return self._arrays[f"params{self._path}/{name}"]

    def __contains__(self, name: str) -> bool:
        return f"params{self._path}/{name}" in self._arrays

    def statistic(self, name: str) -> Array:
        return self._arrays[f"batch_stats{self._path}/{name}"]


def dense(layer: Scope, x: Array) -> Array:
    kernel = layer["kernel"]
    # One large matrix product is faster than a separate product for each item of the batch.
    y = x.reshape(-1, x.shape[-1]) @ kernel.reshape(-1, kernel.shape[-1])
    if "bias" in layer:
        y += layer["bias"]
    return y.reshape(*x.shape[:-1], -1)


def conv(
    layer: Scope, x: Array, *, stride: int = 1, dilation: int = 1, padding: tuple[int, int] | None = None
) -> Array:
    """Computes a 1-D convolution. The default padding is the same as Flax's "SAME"."""
    reach = (len(layer["kernel"]) - 1) * dilation + 1
    if padding is None:
        total = max(0, (-(-x.shape[1] // stride) - 1) * stride + reach - x.shape[1])
        padding = total // 2, total - total // 2
    taps = sliding_window_view(np.pad(x, ((0, 0), padding, (0, 0))), reach, axis=1)[:, ::stride, :, ::dilation]
    return dense(layer, taps.swapaxes(2, 3).reshape(*taps.shape[:2], -1))


def batch_norm(layer: Scope, x: Array) -> Array:
    gain = layer["scale"] / np.sqrt(layer.statistic("var") + 1e-5)
    return x * gain + (layer["bias"] - layer.statistic("mean") * gain)


def layer_norm(layer: Scope, x: Array) -> Array:
    centred = x - x.mean(-1, keepdims=True)
    return centred / np.sqrt((centred * centred).mean(-1, keepdims=True) + 1e-5) * layer["scale"] + layer["bias"]


def relu(x: Array) -> Array:
    return np.maximum(x, 0)


def leaky_relu(x: Array, slope: Array | float) -> Array:
    return np.add(x, (slope - 1) * np.minimum(x, 0), dtype=np.float32)


def sigmoid(x: Array) -> Array:
    return (1 + np.tanh(x / 2)) / 2


def softmax(x: Array, axis: int = -1) -> Array:
    weights = np.exp(x - x.max(axis, keepdims=True))
    weights /= weights.sum(axis, keepdims=True)
    return weights


def self_attention(layer: Scope, x: Array, heads: int) -> Array:
    query, key, value = (np.split(dense(layer / name, x), heads, axis=-1) for name in ("query", "key", "value"))
    return dense(layer / "out", attention(query, key, value))


def attention(query: Iterable[Array], key: Iterable[Array], value: Iterable[Array]) -> Array:
    """Computes attention from one array per head. It handles one head at a time, which needs less memory."""
    attended = [softmax(q * q.shape[-1] ** -0.5 @ k.mT) @ v for q, k, v in zip(query, key, value, strict=True)]
    return np.concatenate(attended, axis=-1)


def pad_to_multiple(x: Array, size: int) -> Array:
    missing = -x.shape[1] % size
    return np.pad(x, ((0, 0), (0, missing), (0, 0)), mode="edge") if missing else x


def groups(x: Array, size: int) -> Array:
    """Splits time into groups of `size` steps for pooling. The result's shape is (batch, groups, size, width)."""
    return pad_to_multiple(x, size).reshape(len(x), -1, size, x.shape[2])
