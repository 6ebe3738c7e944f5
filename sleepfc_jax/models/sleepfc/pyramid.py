"""CFPN, the convolutional feature pyramid network (section II-B)."""

from collections.abc import Sequence

import flax.linen as nn
from jaxtyping import Array, Float

from sleepfc_jax.models.layers import Levels, max_pool
from sleepfc_jax.models.layers.convolution import Conv, Dense
from sleepfc_jax.models.layers.normalisation import Activation, BatchNorm, Moments, PerChannel
from sleepfc_jax.models.layers.scheduling import recomputed

LEVELS = 3


class SqueezeExcite(nn.Module):
    """A gate for each channel, from the channels' means over the window."""

    reduction: int

    @nn.compact
    def __call__(self, means: PerChannel) -> PerChannel:
        width = means.shape[-1]
        squeezed = nn.relu(nn.Dense(max(1, width // self.reduction), name="squeeze")(means))
        return nn.sigmoid(nn.Dense(width, name="excite")(squeezed))


class ConvBlock(nn.Module):
    """Convolution, batch norm and PReLU, `depth` times, with squeeze-and-excitation before the last PReLU."""

    width: int
    depth: int
    kernel: int
    reduction: int
    pool: int = 1

    @nn.compact
    def __call__(self, x: Float[Array, "batch time channels"], *, train: bool) -> Float[Array, "batch pooled width"]:
        for i in range(self.depth):
            x = Conv(self.width, self.kernel, use_bias=False, name=f"conv_{i}")(x)  # batch norm would cancel a bias
            # Batch norm and the gate both scale whole channels, so they share one pass over the model's largest arrays.
            moments, is_last = Moments.of(x), i == self.depth - 1
            gain, shift = BatchNorm(name=f"norm_{i}").affine(moments, train=train)
            if is_last:
                gate = SqueezeExcite(self.reduction, name="gate")(moments.mean * gain + shift)
                gain, shift = gain * gate, shift * gate
            x = Activation(self.pool if is_last else 1, name=f"prelu_{i}")(x, gain, shift)
        return x


class FeaturePyramid(nn.Module):
    """CFPN: blocks with max-pooling between them. The last three, brought to one width, are F3, F4 and F5."""

    block_widths: Sequence[int]
    block_depths: Sequence[int]
    pools: Sequence[int]
    kernel: int
    reduction: int
    width: int

    @nn.compact
    def __call__(self, x: Float[Array, "batch time channels"], *, train: bool) -> Levels:
        levels: list[Array] = []
        blocks = zip(self.block_widths, self.block_depths, (*self.pools, 1), strict=True)
        for i, (width, depth, pool) in enumerate(blocks):
            is_level = i >= len(self.block_widths) - LEVELS
            # If only the next block reads a block's output, pooling is fused with the activation.
            block = ConvBlock(width, depth, self.kernel, self.reduction, 1 if is_level else pool, name=f"block_{i}")
            x = block(x, train=train) if i else recomputed(block, x, train=train)  # the first has the largest arrays
            if is_level:
                levels.append(Dense(self.width, name=f"lateral_{len(levels)}")(x))
                x = max_pool(x, pool)
        return levels
