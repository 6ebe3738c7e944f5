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


class SleepFC(nn.Module, kw_only=True):
    """Gives each level's logits for a window's last `labelled` epochs. Their sum is the prediction (eq. 11).

    To replace a part, override its `make_` method. Each part but the classifier is called with `train`, and returns a
    list of levels, each of shape (batch, steps, width).
    """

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
        self.pyramid = self.make_pyramid()
        self.cross_scale = self.make_cross_scale()
        self.encoder = self.make_encoder()
        self.classifier = self.make_classifier()

    @nn.nowrap
    def make_pyramid(self) -> nn.Module:
        """Maps (batch, steps, channels) to three levels of `width` channels. The last two `pools` are their ratios."""
        return FeaturePyramid(self.block_widths, self.block_depths, self.pools, self.kernel, self.reduction, self.width)

    @nn.nowrap
    def make_cross_scale(self) -> nn.Module:
        """Maps the three levels to three of the same shapes, each with context from the others."""
        return CrossScaleContext(self.pools[1 - LEVELS :], self.mixture_parts, self.order)

    @nn.nowrap
    def make_encoder(self) -> nn.Module:
        """Maps the three levels to three of the same shapes, each with context along time."""
        return Encoder(self.layers, self.heads, self.hidden, self.dropout)

    @nn.nowrap
    def make_classifier(self) -> nn.Module:
        """Maps the three levels to logits of shape (batch, labelled, levels, 5)."""
        return Classifier(self.labelled)

    def __call__(
        self, window: Float[Array, "batch epochs samples *channels"], *, train: bool
    ) -> Float[Array, "batch labelled levels stages"]:
        batch, epochs, samples = window.shape[:3]
        pyramid = self.features(window.reshape(batch, epochs * samples, -1), train=train)  # CFPN
        fused = self.with_context(pyramid, train=train)  # CSTCL: SCL, TDCL and BUCL
        encoded = self.encoder(fused, train=train)  # CSTCL: the Transformer encoder
        return self.classifier(encoded)  # trained with CAFTLF, which is in `training/losses.py`

    # The ablations replace these two.
    def features(self, signal: Float[Array, "batch samples channels"], *, train: bool) -> Levels:
        return self.pyramid(self.stem(signal, train=train) if self.stem_filters else signal, train=train)

    def with_context(self, pyramid: Levels, *, train: bool) -> Levels:
        return self.cross_scale(pyramid, train=train)
