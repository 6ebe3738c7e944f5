"""The context within and between the pyramid's levels (eqs. 1 to 7). With the encoder, it is the paper's CSTCL."""

import math
from collections.abc import Sequence

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from sleepfc_jax.models.layers import Features, Levels, mean_pool, pad_to_multiple, softmax
from sleepfc_jax.models.layers.attention import attention
from sleepfc_jax.models.layers.convolution import Conv, Dense
from sleepfc_jax.models.layers.normalisation import BatchNorm

Fine = Float[Array, "batch fine width"]
Coarse = Float[Array, "batch coarse width"]


class SelfContext(nn.Module):
    """SCL, self-context learning: a level attends to itself through a mixture of softmaxes (eqs. 1 and 2)."""

    parts: int

    @nn.compact
    def __call__(self, x: Features, *, train: bool) -> Features:
        batch, time, width = x.shape
        key = Dense(width, name="query_key")(x)
        value = Conv(width, 3, use_bias=False, name="value")(x)
        mixture = softmax(nn.Dense(self.parts, use_bias=False, name="mixture")(key.mean(1)))
        # (Σ π softmax) V = Σ π (softmax V): each part is one attention head over the whole of V.
        key = key.reshape(batch, time, self.parts, -1)
        attended = attention(key, key, jnp.repeat(value[:, :, None], self.parts, axis=2))
        mixed = (mixture[:, None, :, None] * attended).sum(2)
        # At first the attention is nearly uniform, and normalising its average would mostly amplify noise.
        return BatchNorm(scale_init=0.1, name="norm")(mixed, train=train) + x


class TopDownContext(nn.Module):
    """TDCL, top-down context learning: brings a coarse level's context to a fine level (eq. 3)."""

    @nn.compact
    def __call__(self, fine: Fine, coarse: Coarse) -> Fine:
        width = fine.shape[-1]
        query = Dense(width // 2, name="query")(fine)
        key = Dense(width // 2, name="key")(coarse)
        value = Dense(width // 2, name="value")(coarse)
        # With no softmax between them, K'V can come first and the fine-by-coarse matrix is never formed.
        summary = jnp.einsum("btk,btv->bkv", key, value) / coarse.shape[1]
        return Dense(width, name="out")(query @ summary)


class BottomUpContext(nn.Module):
    """BUCL, bottom-up context learning: brings a fine level's detail to a coarse level (eqs. 4 to 6).

    The paper adds V to Q, though V is longer. It is averaged by `pool`, then convolved with a stride of `stride`.
    """

    pool: int
    stride: int

    @nn.compact
    def __call__(self, fine: Fine, coarse: Coarse) -> Coarse:
        width = fine.shape[-1]
        query = Dense(width, name="query")(coarse)
        # Averaging commutes with a linear map, so it goes first, where it is cheaper.
        channel_weights = nn.relu(Dense(width, name="key")(fine.mean(1, keepdims=True)))
        value = Dense(width, name="value")(mean_pool(fine, self.pool))
        shorten = Conv(width, self.stride, self.stride, padding=(0, 0), name="shorten")
        return nn.relu(query * channel_weights + shorten(pad_to_multiple(value, self.stride)))


class CrossScaleContext(nn.Module):
    """Fuses each level with the context that it gets from all the levels (eq. 7)."""

    pools: Sequence[int]
    """The ratio of lengths from each level to the next."""
    parts: int
    order: str = "F543"
    """The level itself, and then the context from levels 5, 4 and 3."""

    @nn.compact
    def __call__(self, levels: Levels, *, train: bool) -> Levels:
        def context(source: int, target: int) -> Features:
            name = f"context_{source}_to_{target}"
            if source > target:
                return TopDownContext(name=name)(levels[target], levels[source])
            if source < target:
                *pools, stride = self.pools[source:target]
                return BottomUpContext(math.prod(pools), stride, name=name)(levels[source], levels[target])
            return SelfContext(self.parts, name=name)(levels[target], train=train)

        fused = []
        for target, level in enumerate(levels):
            maps = [level if source == "F" else context(int(source) - 3, target) for source in self.order]
            fused.append(Conv(level.shape[-1], 3, name=f"fuse_{target}")(jnp.concatenate(maps, axis=-1)))
        return fused
