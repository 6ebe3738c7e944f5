"""The JAX side of `attention.cc`."""

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from sleepfc_jax.models.layers.kernels.library import call


def kernel_attention(query: Array, key: Array, value: Array) -> Array:
    """softmax(QK'/√d) V, for arrays of (batch, time, heads, channels). It computes in float32."""
    return _attend(*(x.astype(jnp.float32) for x in (query, key, value))).astype(value.dtype)


@jax.custom_vjp
def _attend(query: Array, key: Array, value: Array) -> Array:
    return _forward(query, key, value)[0]


def _forward(query: Array, key: Array, value: Array) -> tuple[Array, tuple[Array, ...]]:
    batch, time, heads, _ = value.shape
    results = call("attention_forward", [value.shape, (batch, heads, time)], query, key, value)
    attended, log_total = checkpoint_name(results, "attention")
    return attended, (query, key, value, attended, log_total)


def _backward(saved: tuple[Array, ...], d_attended: Array) -> tuple[Array, ...]:
    return tuple(call("attention_backward", [x.shape for x in saved[:3]], *saved, d_attended))


_attend.defvjp(_forward, _backward)
