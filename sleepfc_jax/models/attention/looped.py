"""Attention for a CPU that has no compiled kernels."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from sleepfc_jax.models.layers import widened


def looped_attention(query: Array, key: Array, value: Array) -> Array:
    """One head at a time, so that a CPU's cache holds the only score matrix that exists."""
    batch, time, heads, depth = query.shape

    def by_head(x: Array) -> Array:
        return widened(x).swapaxes(1, 2).reshape(batch * heads, time, -1)

    attended = _attend(by_head(query * depth**-0.5), by_head(key), by_head(value))
    return attended.reshape(batch, heads, time, -1).swapaxes(1, 2).astype(value.dtype)


@jax.custom_vjp
def _attend(query: Array, key: Array, value: Array) -> Array:
    return _attend_forward(query, key, value)[0]


def _attend_forward(query: Array, key: Array, value: Array) -> tuple[Array, tuple[Array, ...]]:
    def head(inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        q, k, v = inputs
        scores = q @ k.T
        peak = scores.max(-1, keepdims=True)
        weights = jnp.exp(scores - peak)
        total = weights.sum(-1, keepdims=True)
        return weights @ v * jnp.reciprocal(total), (peak + jnp.log(total))[:, 0]

    attended, log_total = (checkpoint_name(x, "attention") for x in lax.map(head, (query, key, value)))
    # The log-sum-exp is enough to rebuild the weights, so no score matrix is kept for the backward pass.
    return attended, (query, key, value, attended, log_total)


def _attend_backward(saved: tuple[Array, ...], d_attended: Array) -> tuple[Array, Array, Array]:
    def head(inputs: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        q, k, v, log_total, d_out, d_mean = inputs
        weights = jnp.exp(q @ k.T - log_total[:, None])
        d_scores = weights * (d_out @ v.T - d_mean[:, None])
        # Transposing the thin matrices here, and the results below, spares transposing the square ones.
        return d_scores @ k, q.T @ d_scores, d_out.T @ weights

    query, key, value, attended, log_total = saved
    d_query, d_key, d_value = lax.map(head, (query, key, value, log_total, d_attended, (d_attended * attended).sum(-1)))
    return d_query, d_key.mT, d_value.mT


_attend.defvjp(_attend_forward, _attend_backward)
