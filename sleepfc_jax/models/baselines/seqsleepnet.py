"""SeqSleepNet (Phan et al. 2019, IEEE Trans. Neural Syst. Rehabil. Eng. 27, 400–410)."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from sleepfc_jax.layer_sizes import SPECTROGRAM_FFT
from sleepfc_jax.models.layers import Features, parameter
from sleepfc_jax.models.layers.recurrent import Recurrent
from sleepfc_jax.models.layers.spectrogram import AttentionPooling, Spectrogram
from sleepfc_jax.stages import STAGES


def triangles(bands: int) -> NDArray[np.float32]:
    """Returns (bins, bands). The triangles overlap by half, and have their corners on whole bins."""
    corners = np.floor(np.linspace(0, (SPECTROGRAM_FFT + 1) / 2, bands + 2))
    bins = np.arange(SPECTROGRAM_FFT // 2 + 1)
    return np.stack([np.interp(bins, corners[i : i + 3], (0, 1, 0)) for i in range(bands)], axis=1, dtype=np.float32)


class EpochEncoder(nn.Module):
    """A learnt filter bank for each channel, a bidirectional LSTM over the frames, and attention pooling."""

    bands: int
    hidden: int
    attention: int
    dropout: float

    @nn.compact
    def __call__(self, window: Float[Array, "batch epochs samples *channels"], *, train: bool) -> Features:
        drop, shape = nn.Dropout(self.dropout, deterministic=not train), triangles(self.bands)

        def bands(channel: Array, suffix: str) -> Features:
            bank = nn.sigmoid(parameter(self, f"filter_bank{suffix}", nn.initializers.normal(1), shape.shape)) * shape
            return Spectrogram(name=f"spectrogram{suffix}")(channel, train=train) @ bank.astype(window.dtype)

        channels = jnp.unstack(window, axis=3) if window.ndim > 3 else [window]
        x = jnp.concatenate([bands(channel, f"_{i}" if i else "") for i, channel in enumerate(channels)], axis=-1)
        x = drop(Recurrent("lstm", self.hidden, name="lstm")(drop(x), train=train))
        return AttentionPooling(self.attention, name="pooling")(x).reshape(*window.shape[:2], -1)


class SeqSleepNet(nn.Module):
    labelled: int
    bands: int
    hidden: int
    attention: int
    dropout: float

    @nn.compact
    def __call__(
        self, window: Float[Array, "batch epochs samples *channels"], *, train: bool
    ) -> Float[Array, "batch labelled 1 stages"]:
        drop = nn.Dropout(self.dropout, deterministic=not train)
        x = EpochEncoder(self.bands, self.hidden, self.attention, self.dropout, name="extractor")(window, train=train)
        x = drop(Recurrent("gru", self.hidden, name="gru")(drop(x), train=train))
        return nn.Dense(len(STAGES), name="logits")(x[:, -self.labelled :, None])
