"""XSleepNet (Phan et al. 2022, IEEE Trans. Pattern Anal. Mach. Intell. 44, 5903–5915).

`training/blending.py` weights its heads.
"""

from collections.abc import Sequence

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from sleepfc_jax.models.baselines.seqsleepnet import EpochEncoder
from sleepfc_jax.models.layers import Features
from sleepfc_jax.models.layers.convolution import Conv
from sleepfc_jax.models.layers.recurrent import Recurrent
from sleepfc_jax.stages import STAGES

_KERNEL, _SLOPE = 31, 0.3
_CNN_DROPOUT = 0.5
_BANDS = _ATTENTION = 32


class RawEncoder(nn.Module):
    """Each convolution halves the time steps."""

    widths: Sequence[int]

    @nn.compact
    def __call__(self, window: Float[Array, "batch epochs samples *channels"], *, train: bool) -> Features:
        batch, epochs, samples = window.shape[:3]
        drop, x = nn.Dropout(_CNN_DROPOUT, deterministic=not train), window.reshape(batch * epochs, samples, -1)
        for i, width in enumerate(self.widths):
            x = nn.leaky_relu(Conv(width, _KERNEL, 2, name=f"conv_{i}")(drop(x) if i else x), _SLOPE)
        return x.reshape(*window.shape[:2], -1)


class XSleepNet(nn.Module):
    """Its heads read the raw stream, the spectral stream, and both. Without the spectral stream, it has one."""

    labelled: int
    widths: Sequence[int]
    raw_hidden: int
    spectral_hidden: int
    """0 leaves that stream out, which gives the XSleepNet* of SleepFC's paper."""
    dropout: float

    @nn.compact
    def __call__(
        self, window: Float[Array, "batch epochs samples *channels"], *, train: bool
    ) -> Float[Array, "batch labelled heads stages"]:
        drop = nn.Dropout(self.dropout, deterministic=not train)
        gru = Recurrent("gru", self.raw_hidden, layers=2, dropout=self.dropout, mixes_directions=False, name="gru")
        streams = {"raw": drop(gru(drop(RawEncoder(self.widths, name="raw")(window, train=train)), train=train))}
        if hidden := self.spectral_hidden:
            x = EpochEncoder(_BANDS, hidden, _ATTENTION, self.dropout, name="spectral")(window, train=train)
            streams["spectral"] = drop(Recurrent("lstm", hidden, name="lstm")(drop(x), train=train))
            streams["joint"] = jnp.concatenate(list(streams.values()), axis=-1)
        heads = [nn.Dense(len(STAGES), name=f"{name}_logits")(x[:, -self.labelled :]) for name, x in streams.items()]
        return jnp.stack(heads, axis=2)
