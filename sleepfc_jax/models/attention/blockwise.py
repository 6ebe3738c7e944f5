"""Attention in plain JAX, for any device."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from sleepfc_jax.models.layers import softmax, widened

_BLOCK = 128


def batched_attention(query: Array, key: Array, value: Array) -> Array:
    """The plain formula, with every head's scores in memory at once. The scores are float32 at any precision."""
    scaled, wide = query * query.shape[-1] ** -0.5, jnp.promote_types(query.dtype, jnp.float32)
    scores = jnp.einsum("bqhd,bkhd->bhqk", scaled, key, preferred_element_type=wide)
    return jnp.einsum("bhqk,bkhw->bqhw", softmax(scores).astype(value.dtype), value)


def blockwise_attention(query: Array, key: Array, value: Array) -> Array:
    """The plain formula for one block of queries at a time. The backward pass computes each block's scores again."""
    batch, time, heads, depth = query.shape
    blocks = jnp.pad(query, ((0, 0), (0, -time % _BLOCK), (0, 0), (0, 0))).reshape(batch, -1, _BLOCK, heads, depth)

    @jax.checkpoint
    def attend(block: Array, key: Array, value: Array) -> Array:
        return batched_attention(block, key.astype(block.dtype), value.astype(block.dtype))

    # The keys' and values' gradients are summed over the blocks, which bfloat16 would do poorly.
    shared = widened(key), widened(value)
    attended = lax.map(lambda block: attend(block, *shared), blocks.swapaxes(0, 1))
    return attended.swapaxes(0, 1).reshape(batch, -1, *value.shape[2:])[:, :time]
