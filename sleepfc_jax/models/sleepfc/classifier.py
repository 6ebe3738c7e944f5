"""The classification network: attention pooling, and the logits of each level (eqs. 9 and 10)."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from sleepfc_jax.layer_sizes import equal_parts
from sleepfc_jax.models.layers import Features, Levels, softmax
from sleepfc_jax.models.layers.convolution import Dense
from sleepfc_jax.models.layers.scheduling import each_step
from sleepfc_jax.stages import STAGES


class Classifier(nn.Module):
    """Splits the window into `labelled` equal parts, and pools each into logits. The paper has only one part."""

    labelled: int

    @nn.compact
    def __call__(self, levels: Levels) -> Float[Array, "batch labelled levels stages"]:
        project = Dense(levels[0].shape[2], name="states")
        states = each_step(lambda x: nn.tanh(project(x)), levels)
        scores = each_step(nn.Dense(1, use_bias=False, name="score"), states)
        pooled = [self._pool(*level) for level in zip(states, scores, strict=True)]
        return nn.Dense(len(STAGES), name="logits")(jnp.stack(pooled, axis=2))

    @nn.nowrap
    def _pool(self, states: Features, scores: Float[Array, "batch time 1"]) -> Float[Array, "batch labelled width"]:
        weights = softmax(equal_parts(scores, self.labelled), axis=2)
        return (weights * equal_parts(states, self.labelled)).sum(2)
