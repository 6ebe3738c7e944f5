"""The whole model (Fig. 1)."""

from collections.abc import Sequence
from functools import partial

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from sleepfc_jax.models.layers import Features
from sleepfc_jax.models.layers.attention import LONG
from sleepfc_jax.models.layers.scheduling import group_by_group
from sleepfc_jax.models.sleepfc.classifier import Classifier
from sleepfc_jax.models.sleepfc.cross_scale import CrossScaleContext
from sleepfc_jax.models.sleepfc.encoder import Encoder
from sleepfc_jax.models.sleepfc.pyramid import LEVELS, FeaturePyramid, Stem


class SleepFC(nn.Module):
    """Gives each level's logits for a window's last `labelled` epochs. Their sum is the prediction (eq. 11)."""

    labelled: int
    stem_filters: int
    block_widths: Sequence[int]
    block_depths: Sequence[int]
    pools: Sequence[int]
    kernel: int
    reduction: int
    width: int
    mixture_parts: int
    order: str
    layers: int
    heads: int
    hidden: int
    dropout: float
    stem_kernel: int = 25
    stem_band_pass: bool = False

    def setup(self) -> None:
        if self.stem_filters:
            self.stem = Stem(self.stem_filters, self.stem_kernel, self.stem_band_pass)
        self.pyramid = FeaturePyramid(
            self.block_widths, self.block_depths, self.pools, self.kernel, self.reduction, self.width
        )
        self.cross_scale = CrossScaleContext(self.pools[1 - LEVELS :], self.mixture_parts, self.order)
        self.encoder = Encoder(self.layers, self.heads, self.hidden, self.dropout)
        self.classifier = Classifier(self.labelled)

    def __call__(
        self, window: Float[Array, "batch epochs samples"], *, train: bool
    ) -> Float[Array, "batch labelled levels stages"]:
        levels = self.levels(window.reshape(len(window), -1, 1), train=train)
        classify = partial(SleepFC.classify, finest=levels[0].shape[1], train=train)
        if levels[0].shape[1] < LONG:  # short levels go through together, which takes a third of the operations
            return classify(self, *levels)
        return jnp.concatenate([group_by_group(classify, self, x) for x in levels], axis=2)

    def levels(self, signal: Float[Array, "batch samples 1"], *, train: bool) -> list[Features]:
        return self.cross_scale(self.own_pyramid(signal, train=train), train=train)

    def own_pyramid(self, signal: Float[Array, "batch samples 1"], *, train: bool) -> list[Features]:
        return self.pyramid(self.stem(signal, train=train) if self.stem_filters else signal, train=train)

    def classify(self, *levels: Features, finest: int, train: bool) -> Float[Array, "batch labelled levels stages"]:
        """One encoder and one classifier serve all the levels."""
        return self.classifier(self.encoder(levels, finest, train=train))
