"""SleepFC with parts swapped or taken out, for the paper's Table II and Fig. 2."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from sleepfc_jax.layer_sizes import TSANET_BRANCHES, UTIME_POOLS, UTIME_WIDTHS, XSLEEPNET_WIDTHS
from sleepfc_jax.models.layers import Levels, max_pool
from sleepfc_jax.models.layers.convolution import Conv
from sleepfc_jax.models.layers.normalisation import BatchNorm
from sleepfc_jax.models.sleepfc.network import SleepFC
from sleepfc_jax.models.sleepfc.pyramid import LEVELS
from sleepfc_jax.models.tsanet import Branch

Signal = Float[Array, "batch samples channels"]


class UTime(nn.Module):
    @nn.compact
    def __call__(self, x: Signal, *, train: bool) -> list[Array]:
        taps = []
        for i, (width, pool) in enumerate(zip(UTIME_WIDTHS, UTIME_POOLS, strict=True)):
            x = max_pool(x, pool)
            for j in range(2):
                x = Conv(width, 5, dilation=2, use_bias=False, name=f"conv_{i}_{j}")(x)
                x = nn.relu(BatchNorm(name=f"norm_{i}_{j}")(x, train=train))
            taps.append(x)
        return taps


class XSleepNet(nn.Module):
    @nn.compact
    def __call__(self, x: Signal, *, train: bool) -> list[Array]:
        taps = []
        for i, width in enumerate(XSLEEPNET_WIDTHS):
            x = BatchNorm(name=f"norm_{i}")(Conv(width, 31, 2, use_bias=False, name=f"conv_{i}")(x), train=train)
            x = nn.PReLU(negative_slope_init=0.25, name=f"prelu_{i}")(x)
            taps.append(x)
        return taps


class AttnSleep(nn.Module):
    @nn.compact
    def __call__(self, x: Signal, *, train: bool) -> list[Array]:
        branches = [Branch(128, TSANET_BRANCHES[name], name=name)(x, train=train) for name in ("fine", "coarse")]
        return [jnp.concatenate(taps, axis=1) for taps in zip(*branches, strict=True)]


_BACKBONES = {"utime": UTime, "xsleepnet": XSleepNet, "attnsleep": AttnSleep}


class AblatedSleepFC(SleepFC):
    backbone: str = "sleepfc"
    kept_levels: int = LEVELS
    context: bool = True

    @nn.compact
    def features(self, signal: Signal, *, train: bool) -> Levels:
        if self.backbone == "sleepfc":
            return super().features(signal, train=train)
        taps = _BACKBONES[self.backbone](name="taps")(signal, train=train)[-LEVELS:]
        return [nn.Dense(self.width, name=f"lateral_{i}")(x) for i, x in enumerate(taps)]

    def with_context(self, pyramid: Levels, *, train: bool) -> Levels:
        return (self.cross_scale(pyramid, train=train) if self.context else pyramid)[-self.kept_levels :]


def build(*, ablation: dict[str, Any], **sizes: Any) -> SleepFC:
    """The plain model, unless the config's `model.ablation` asks for another."""
    if all(value == getattr(AblatedSleepFC, name) for name, value in ablation.items()):
        return SleepFC(**sizes)
    if ablation["context"] and ablation["backbone"] != "sleepfc":
        raise ValueError("cross-scale context needs SleepFC's own backbone")
    return AblatedSleepFC(**sizes, **ablation)
