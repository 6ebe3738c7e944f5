"""JAX's own fused attention kernels, fitted to our shapes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array

from sleepfc_jax.models import platform

_TPU_TILE = 128
_MOST_TILES_IN_A_BLOCK = 5


def fits_cudnn(query: Array, value: Array) -> bool:
    """cuDNN takes half precision only, and heads whose size is a multiple of 8, up to 128."""
    width = value.shape[-1]
    return query.dtype == jnp.bfloat16 and query.shape[-1] <= width <= 128 and width % 8 == 0


def cudnn_attention(query: Array, key: Array, value: Array) -> Array:
    # Before Hopper, keys must be as wide as the values. Zeros change no score.
    scale, zeros = query.shape[-1] ** -0.5, (*[(0, 0)] * 3, (0, value.shape[-1] - query.shape[-1]))
    query, key = jnp.pad(query, zeros), jnp.pad(key, zeros)
    return jax.nn.dot_product_attention(query, key, value, scale=scale, implementation="cudnn")


def splash_attention(query: Array, key: Array, value: Array, *, interpret: bool = False) -> Array:
    """Pallas's kernel for TPUs. It takes whole blocks of steps, so the steps are padded and the padding is masked."""
    from jax.experimental.pallas.ops.tpu import splash_attention as splash  # Pallas is slow to import

    _, time, heads, depth = query.shape
    blocks = -(-time // (_TPU_TILE * _MOST_TILES_IN_A_BLOCK))
    block = -(-time // (blocks * _TPU_TILE)) * _TPU_TILE
    padded = blocks * block
    mask = splash.NumpyMask(np.broadcast_to(np.arange(padded) < time, (padded, padded)))
    # With the steps along a tile's lanes, heads of 16 channels are not padded to 128.
    layouts = dict.fromkeys(("q_layout", "k_layout", "v_layout"), splash.QKVLayout.SEQ_MINOR)
    sizes = splash.BlockSizes(block, block, block_q_dkv=block, block_kv_dkv=block, use_fused_bwd_kernel=True, **layouts)

    def attend(*inputs: Array) -> Array:
        kernel = splash.make_splash_mha_single_device(
            splash.MultiHeadMask([mask] * heads), block_sizes=sizes, interpret=interpret
        )
        by_head = (jnp.pad(x, ((0, 0), (0, padded - time), (0, 0), (0, 0))).swapaxes(1, 2) for x in inputs)
        return jax.vmap(kernel)(*by_head).swapaxes(1, 2)[:, :time]

    if mesh := platform.target().batch_mesh:
        split = PartitionSpec(*mesh.axis_names)
        attend = jax.shard_map(attend, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return attend(query * depth**-0.5, key, value)
