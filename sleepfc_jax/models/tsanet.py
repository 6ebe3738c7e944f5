"""TSA-Net (Fu et al. 2023, doi:10.1109/TNSRE.2023.3238852). Its CRF is a decoder, which any model can use."""

from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sleepfc_jax.layer_sizes import TSANET_BINS, TSANET_BRANCHES, BranchSizes, Sliding
from sleepfc_jax.models.layers import Features, overlapping_max_pool, parameter
from sleepfc_jax.models.layers.attention import SelfAttention, attention
from sleepfc_jax.models.layers.convolution import Conv
from sleepfc_jax.models.layers.normalisation import BatchNorm, LayerNorm
from sleepfc_jax.stages import STAGES

Tokens = Float[Array, "batch tokens depth"]


class ConvUnit(nn.Module):
    width: int
    sizes: Sliding

    @nn.compact
    def __call__(self, x: Float[Array, "batch steps channels"], *, train: bool) -> Features:
        kernel, stride, padding = self.sizes
        x = Conv(self.width, kernel, stride, padding=(padding, padding), use_bias=False, name="conv")(x)
        x = BatchNorm(name="norm")(x, train=train)
        # This is GELU. `nn.gelu` uses erfc, which is three times slower on a CPU.
        return x * (1 + jax.lax.erf(x * 0.5**0.5)) / 2


class Branch(nn.Module):
    """Returns the features after each convolution. TSA-Net uses only the last."""

    width: int
    sizes: BranchSizes

    @nn.compact
    def __call__(self, x: Float[Array, "batch samples channels"], *, train: bool) -> list[Array]:
        x = ConvUnit(self.width // 2, self.sizes.first, name="unit_0")(x, train=train)
        taps = [nn.Dropout(0.5, deterministic=not train)(overlapping_max_pool(x, *self.sizes.first_pool))]
        for i, sizes in enumerate(self.sizes.later, 1):
            taps.append(ConvUnit(self.width, sizes, name=f"unit_{i}")(taps[-1], train=train))
        return [*taps[:-1], overlapping_max_pool(taps[-1], *self.sizes.last_pool)]


class Extractor(nn.Module):
    """The temporal and spectral streams, joined along time. Each channel of the result is a token."""

    branches: Sequence[str]
    width: int
    tokens: int

    @nn.compact
    def __call__(self, signal: Float[Array, "batch samples"], *, train: bool) -> Tokens:
        spectrum = jnp.abs(jnp.fft.rfft(signal.astype(jnp.float32)))[:, :TSANET_BINS].astype(signal.dtype)
        inputs = {"fine": signal, "coarse": signal, "spectral": spectrum}
        features = [
            Branch(self.width, TSANET_BRANCHES[name], name=name)(inputs[name][..., None], train=train)[-1]
            for name in self.branches
        ]
        return ConvUnit(self.tokens, Sliding(3, 1, 1), name="merge")(jnp.concatenate(features, axis=1), train=train).mT


class PerHeadAttention(nn.Module):
    """Eqs. 1 to 5: each head projects only its own slice of the features, and the heads are joined as they are."""

    heads: int

    @nn.compact
    def __call__(self, x: Tokens) -> Tokens:
        slices = x.reshape(*x.shape[:2], self.heads, -1)
        depth = slices.shape[-1]

        def project(name: str) -> Float[Array, "batch tokens heads depth"]:
            weights = parameter(self, name, nn.initializers.lecun_normal(batch_axis=0), (self.heads, depth, depth))
            return jnp.einsum("bthi,hio->btho", slices, weights)

        return attention(project("query"), project("key"), project("value")).reshape(x.shape)


class ContextBlock(nn.Module):
    """Self-attention between the tokens, then the residual block."""

    heads: int
    hidden: int
    attention: str

    @nn.compact
    def __call__(self, x: Tokens, *, train: bool) -> Tokens:
        drop = nn.Dropout(0.1, deterministic=not train)
        layer = PerHeadAttention if self.attention == "per_head" else SelfAttention
        x = x + layer(self.heads, name="attention")(x)
        hidden = drop(nn.relu(nn.Dense(self.hidden, name="hidden")(LayerNorm(name="norm")(x))))
        return x + drop(nn.Dense(x.shape[-1], name="out")(hidden))


class TSANet(nn.Module):
    """With several epochs, each goes through the extractor alone, and attention runs over the tokens of all."""

    labelled: int
    branches: Sequence[str]
    width: int
    tokens: int
    layers: int
    heads: int
    hidden: int
    attention: str
    """`per_head` is the paper's. `full` is a Transformer's, with whole projections and an output layer."""
    as_one_epoch: bool
    """Treats the window as one long epoch, as format version 1 did. Its spectrum then stops at a lower frequency."""

    @nn.compact
    def __call__(
        self, window: Float[Array, "batch epochs samples"], *, train: bool
    ) -> Float[Array, "batch 1 1 stages"]:
        epochs = window.reshape(window.shape[0], -1) if self.as_one_epoch else window.reshape(-1, window.shape[2])
        x = Extractor(self.branches, self.width, self.tokens, name="extractor")(epochs, train=train)
        x = x.reshape(window.shape[0], -1, x.shape[2])
        for i in range(self.layers):
            x = ContextBlock(self.heads, self.hidden, self.attention, name=f"block_{i}")(x, train=train)
        return nn.Dense(len(STAGES), name="logits")(x.reshape(x.shape[0], 1, 1, -1))
