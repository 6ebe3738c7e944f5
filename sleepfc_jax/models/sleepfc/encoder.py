"""The Transformer encoder (eq. 8)."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from sleepfc_jax.models.attention import SelfAttention
from sleepfc_jax.models.convolution import Dense
from sleepfc_jax.models.layers import Features
from sleepfc_jax.models.normalisation import LayerNorm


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
    def __call__(self, x: Features, *, train: bool) -> Features:
        drop = nn.Dropout(self.dropout, deterministic=not train)
        x = LayerNorm(name="attention_norm")(x + drop(SelfAttention(self.heads, name="attention")(x)))
        hidden = nn.relu(Dense(self.hidden, name="hidden")(x))
        return LayerNorm(name="out_norm")(x + drop(Dense(x.shape[-1], name="out")(hidden)))


class Encoder(nn.Module):
    layers: int
    heads: int
    hidden: int
    dropout: float

    @nn.compact
    def __call__(self, x: Features, stride: float, *, train: bool) -> Features:
        x = x + positional_encoding(x.shape[1], x.shape[2], stride).astype(x.dtype)
        for i in range(self.layers):
            x = EncoderLayer(self.heads, self.hidden, self.dropout, name=f"layer_{i}")(x, train=train)
        return x
