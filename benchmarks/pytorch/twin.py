"""SleepFC and `sleepfc_lite` in PyTorch, written from the paper's equations: a speed baseline and an independent check.

Submodules carry the Flax modules' names, so that `load_flax` can copy weights by path.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

PARTS = 2


class Sizes(NamedTuple):
    """They are written out here, so that a change to our recipes shows as a disagreement."""

    labelled: int
    stem: int
    widths: Sequence[int]
    depths: Sequence[int]
    pools: Sequence[int]
    reduction: int
    width: int
    layers: int
    heads: int
    hidden: int


SIZES = {
    "sleepfc": Sizes(1, 0, (64, 128, 192, 256, 256), (2, 2, 3, 3, 3), (5, 5, 5, 5), 16, 128, 6, 8, 128),
    "sleepfc_lite": Sizes(20, 32, (32, 48, 64, 64, 64), (1, 2, 1, 1, 1), (5, 6, 2, 2), 4, 48, 2, 2, 96),
}


class Named(nn.Module):
    def __init__(self, **children: nn.Module) -> None:
        super().__init__()
        for name, child in children.items():
            self.add_module(name, child)


def conv(channels: int, width: int, kernel: int, *, bias: bool = True) -> nn.Conv1d:
    return nn.Conv1d(channels, width, kernel, padding=kernel // 2, bias=bias)


class Stem(Named):
    def __init__(self, filters: int) -> None:
        super().__init__(filters=nn.Conv1d(1, filters, 25, 5, 10, bias=False), norm=nn.BatchNorm1d(filters))

    def forward(self, x: Tensor) -> Tensor:
        return self.norm((4 * self.filters(x).abs().unflatten(2, (-1, 5)).mean(3)).log1p())


class Block(nn.Module):
    def __init__(self, channels: int, width: int, depth: int, reduction: int) -> None:
        super().__init__()
        self.depth = depth
        self.gate = Named(squeeze=nn.Linear(width, width // reduction), excite=nn.Linear(width // reduction, width))
        for i in range(depth):
            self.add_module(f"conv_{i}", conv(width if i else channels, width, 3, bias=False))
            self.add_module(f"norm_{i}", nn.BatchNorm1d(width))
            self.add_module(f"prelu_{i}", nn.PReLU())

    def forward(self, x: Tensor) -> Tensor:
        for i in range(self.depth):
            x = getattr(self, f"norm_{i}")(getattr(self, f"conv_{i}")(x))
            if i == self.depth - 1:
                x = x * self.gate.excite(self.gate.squeeze(x.mean(2)).relu()).sigmoid()[:, :, None]
            x = getattr(self, f"prelu_{i}")(x)
        return x


class Pyramid(nn.Module):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.pools, widths = sizes.pools, (sizes.stem or 1, *sizes.widths)
        for i, depth in enumerate(sizes.depths):
            self.add_module(f"block_{i}", Block(widths[i], widths[i + 1], depth, sizes.reduction))
        for i, width in enumerate(widths[3:]):
            self.add_module(f"lateral_{i}", nn.Linear(width, sizes.width))

    def forward(self, x: Tensor) -> list[Tensor]:
        levels = []
        for i in range(5):
            x = getattr(self, f"block_{i}")(functional.max_pool1d(x, self.pools[i - 1], ceil_mode=True) if i else x)
            if i >= 2:
                levels.append(getattr(self, f"lateral_{i - 2}")(x.mT))
        return levels


class SelfContext(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.query_key = nn.Linear(width, width)
        self.value = conv(width, width, 3, bias=False)
        self.mixture = nn.Linear(width, PARTS, bias=False)
        self.norm = nn.BatchNorm1d(width)

    def forward(self, x: Tensor, _: Tensor) -> Tensor:
        key = self.query_key(x)
        mixture = self.mixture(key.mean(1)).softmax(-1)
        parts = key.unflatten(2, (PARTS, -1)).transpose(1, 2)
        value = self.value(x.mT).mT.contiguous()[:, None].expand(-1, PARTS, -1, -1)
        # The fused kernel needs keys as wide as the values. Zeros change no score.
        wide = functional.pad(parts, (0, x.shape[-1] - parts.shape[-1]))
        attended = functional.scaled_dot_product_attention(wide, wide, value, scale=parts.shape[-1] ** -0.5)
        return self.norm((mixture[:, :, None, None] * attended).sum(1).mT).mT + x


class TopDown(Named):
    def __init__(self, width: int) -> None:
        halves = {name: nn.Linear(width, width // 2) for name in ("query", "key", "value")}
        super().__init__(**halves, out=nn.Linear(width // 2, width))

    def forward(self, fine: Tensor, coarse: Tensor) -> Tensor:
        return self.out(self.query(fine) @ (self.key(coarse).mT @ self.value(coarse) / coarse.shape[1]))


class BottomUp(Named):
    def __init__(self, width: int, pool: int, stride: int) -> None:
        projections = {name: nn.Linear(width, width) for name in ("query", "key", "value")}
        super().__init__(**projections, shorten=nn.Conv1d(width, width, stride, stride))
        self.pool = pool

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        weights = self.key(fine.mean(1, keepdim=True)).relu()
        value = self.value(functional.avg_pool1d(fine.mT, self.pool).mT)
        return (self.query(coarse) * weights + self.shorten(value.mT).mT).relu()


class CrossScale(nn.Module):
    def __init__(self, width: int, pools: Sequence[int]) -> None:
        super().__init__()
        for target in range(3):
            self.add_module(f"fuse_{target}", conv(4 * width, width, 3))
            self.add_module(f"context_{target}_to_{target}", SelfContext(width))
            for finer in range(target):
                self.add_module(f"context_{target}_to_{finer}", TopDown(width))
                bottom_up = BottomUp(width, math.prod(pools[finer : target - 1]), pools[target - 1])
                self.add_module(f"context_{finer}_to_{target}", bottom_up)

    def forward(self, levels: list[Tensor]) -> list[Tensor]:
        fused = []
        for target, x in enumerate(levels):
            maps = [getattr(self, f"context_{source}_to_{target}")(x, levels[source]) for source in (2, 1, 0)]
            fused.append(getattr(self, f"fuse_{target}")(torch.cat([x, *maps], 2).mT).mT)
        return fused


class EncoderLayer(Named):
    def __init__(self, width: int, heads: int, hidden: int) -> None:
        projections = {name: nn.Linear(width, width, bias=name != "key") for name in ("query", "key", "value", "out")}
        super().__init__(
            attention=Named(**projections),
            attention_norm=nn.LayerNorm(width),
            hidden=nn.Linear(width, hidden),
            out=nn.Linear(hidden, width),
            out_norm=nn.LayerNorm(width),
        )
        self.heads = heads

    def forward(self, x: Tensor) -> Tensor:
        *inputs, out = self.attention.children()
        heads = [project(x).unflatten(2, (self.heads, -1)).transpose(1, 2) for project in inputs]
        attended = functional.scaled_dot_product_attention(*heads).transpose(1, 2).flatten(2)
        x = self.attention_norm(x + out(attended))
        return self.out_norm(x + self.out(self.hidden(x).relu()))


class SleepFC(Named):
    """For windows whose length is a multiple of five epochs."""

    def __init__(self, sizes: Sizes) -> None:
        width = sizes.width
        layers = {f"layer_{i}": EncoderLayer(width, sizes.heads, sizes.hidden) for i in range(sizes.layers)}
        super().__init__(
            stem=Stem(sizes.stem) if sizes.stem else nn.Identity(),
            pyramid=Pyramid(sizes),
            cross_scale=CrossScale(width, sizes.pools[2:]),
            encoder=Named(**layers),
            classifier=Named(
                states=nn.Linear(width, width), score=nn.Linear(width, 1, bias=False), logits=nn.Linear(width, 5)
            ),
        )
        self.sizes = sizes

    def forward(self, window: Tensor) -> Tensor:
        """From (batch, epochs, samples) to (batch, labelled, levels, stages)."""
        logits, width = [], self.sizes.width
        for level, x in enumerate(self.cross_scale(self.pyramid(self.stem(window.flatten(1)[:, None])))):
            centres = (torch.arange(x.shape[1]) + 0.5) * math.prod(self.sizes.pools[2 : 2 + level]) - 0.5
            angles = centres[:, None] * torch.exp(torch.arange(0, width, 2) * (-math.log(10_000) / width))
            x = x.contiguous() + torch.stack([angles.sin(), angles.cos()], 2).flatten(1)
            for layer in self.encoder.children():
                x = layer(x)
            states = self.classifier.states(x).tanh().unflatten(1, (self.sizes.labelled, -1))
            logits.append(self.classifier.logits((self.classifier.score(states).softmax(2) * states).sum(2)))
        return torch.stack(logits, 2)


def caftlf(logits: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    logits, labels = logits.flatten(0, 1), labels.flatten()
    each = sum(functional.cross_entropy(level, labels, reduction="none") for level in logits.unbind(1))
    return (weights[labels, logits.sum(1).argmax(1)] * each).mean()


_LEAVES = {
    "kernel": "weight",
    "scale": "weight",
    "negative_slope": "weight",
    "mean": "running_mean",
    "var": "running_var",
}


def from_flax(arrays: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    """Renames and transposes arrays keyed like `params/pyramid/block_0/conv_0/kernel`."""
    state = {}
    for path, array in arrays.items():
        _, *modules, leaf = path.split("/")
        state[".".join([*modules, _LEAVES.get(leaf, leaf)])] = torch.tensor(np.atleast_1d(array).T.copy())
    return state


def load_flax(twin: SleepFC, arrays: Mapping[str, np.ndarray]) -> None:
    counters = {name: value for name, value in twin.state_dict().items() if name.endswith("num_batches_tracked")}
    twin.load_state_dict(counters | from_flax(arrays))
