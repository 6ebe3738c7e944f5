"""The Transformer encoder, which is the last part of CSTCL (eq. 8)."""

from collections.abc import Sequence
from functools import partial

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from sleepfc_jax.models.layers import Features, Levels
from sleepfc_jax.models.layers.attention import SelfAttention
from sleepfc_jax.models.layers.convolution import Dense
from sleepfc_jax.models.layers.normalisation import LayerNorm
from sleepfc_jax.models.layers.scheduling import each_sequence


def positional_encoding(time: int, width: int, stride: float) -> Float[Array, "time width"]:
    """Sines and cosines of each step's centre on the finest level's axis, so that all levels measure time alike."""
    centres = jnp.arange(time) * stride + (stride - 1) / 2
    angles = centres[:, None] * 10_000 ** (-jnp.arange(0, width, 2) / width)
    return jnp.stack([jnp.sin(angles), jnp.cos(angles)], axis=-1).reshape(time, width)


class EncoderLayer(nn.Module):
    """Attention, then a feed-forward network, each followed by its residual sum and layer norm."""

    heads: int
    hidden: int
    dropout: float

    @nn.compact
    def __call__(self, x: Features, starts: Sequence[int], *, train: bool) -> Features:
        drop = nn.Dropout(self.dropout, deterministic=not train)
        x = LayerNorm(name="attention_norm")(x + drop(SelfAttention(self.heads, name="attention")(x, starts)))
        hidden = nn.relu(Dense(self.hidden, name="hidden")(x))
        return LayerNorm(name="out_norm")(x + drop(Dense(x.shape[-1], name="out")(hidden)))


class Encoder(nn.Module):
    """Encodes each level on its own, with the same parameters."""

    layers: int
    heads: int
    hidden: int
    dropout: float

    def __call__(self, levels: Levels, *, train: bool) -> Levels:
        finest = levels[0].shape[1]
        placed = [x + positional_encoding(x.shape[1], x.shape[2], finest / x.shape[1]).astype(x.dtype) for x in levels]
        return each_sequence(partial(Encoder.encode, train=train), self, placed)

    @nn.compact
    def encode(self, x: Features, starts: Sequence[int], *, train: bool) -> Features:
        for i in range(self.layers):
            x = EncoderLayer(self.heads, self.hidden, self.dropout, name=f"layer_{i}")(x, starts, train=train)
        return x
