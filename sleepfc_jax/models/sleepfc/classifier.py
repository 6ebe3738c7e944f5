"""Attention pooling and the logits of one level (eqs. 9 and 10)."""

import flax.linen as nn
from jaxtyping import Array, Float

from sleepfc_jax.models.convolution import Dense
from sleepfc_jax.models.layers import Features, softmax
from sleepfc_jax.stages import STAGES


class Classifier(nn.Module):
    """Splits the window into `labelled` equal parts, and pools each into logits. The paper has only one part."""

    labelled: int

    @nn.compact
    def __call__(self, encoded: Features) -> Float[Array, "batch labelled stages"]:
        batch, _, width = encoded.shape
        states = nn.tanh(Dense(width, name="states")(encoded)).reshape(batch, self.labelled, -1, width)
        weights = softmax(nn.Dense(1, use_bias=False, name="score")(states), axis=2)
        return nn.Dense(len(STAGES), name="logits")((weights * states).sum(2))
