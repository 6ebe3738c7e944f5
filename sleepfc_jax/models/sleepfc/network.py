"""The whole model (Fig. 1)."""

from collections.abc import Sequence

import flax.linen as nn
from jaxtyping import Array, Float

from sleepfc_jax.models.layers import Levels
from sleepfc_jax.models.sleepfc.classifier import Classifier
from sleepfc_jax.models.sleepfc.cross_scale import CrossScaleContext
from sleepfc_jax.models.sleepfc.encoder import Encoder
from sleepfc_jax.models.sleepfc.pyramid import LEVELS, FeaturePyramid
from sleepfc_jax.models.sleepfc.stem import Stem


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
        pyramid = self.features(window.reshape(len(window), -1, 1), train=train)  # CFPN
        fused = self.with_context(pyramid, train=train)  # CSTCL: SCL, TDCL and BUCL
        encoded = self.encoder(fused, train=train)  # CSTCL: the Transformer encoder
        return self.classifier(encoded)  # trained with CAFTLF, which is in `training/losses.py`

    # The ablations replace these two.
    def features(self, signal: Float[Array, "batch samples 1"], *, train: bool) -> Levels:
        return self.pyramid(self.stem(signal, train=train) if self.stem_filters else signal, train=train)

    def with_context(self, pyramid: Levels, *, train: bool) -> Levels:
        return self.cross_scale(pyramid, train=train)
