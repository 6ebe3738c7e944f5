"""Attention pooling and the logits of each level (eqs. 9 and 10)."""

from collections.abc import Sequence

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from sleepfc_jax.layer_sizes import equal_parts
from sleepfc_jax.models.layers import Features, end_to_end, softmax
from sleepfc_jax.models.layers.convolution import Dense
from sleepfc_jax.stages import STAGES


class Classifier(nn.Module):
    """Splits the window into `labelled` equal parts, and pools each into logits. The paper has only one part."""

    labelled: int

    @nn.compact
    def __call__(self, levels: Sequence[Features]) -> Float[Array, "batch labelled levels stages"]:
        encoded, starts = end_to_end(levels)
        states = nn.tanh(Dense(encoded.shape[2], name="states")(encoded))
        scores = nn.Dense(1, use_bias=False, name="score")(states)

        def by_part(x: Features) -> list[Float[Array, "batch labelled steps width"]]:
            return [equal_parts(level, self.labelled) for level in jnp.split(x, starts, axis=1)]

        weights = [softmax(level, axis=2) for level in by_part(scores)]
        pooled = [(weight * x).sum(2) for weight, x in zip(weights, by_part(states), strict=True)]
        return nn.Dense(len(STAGES), name="logits")(jnp.stack(pooled, axis=2))
