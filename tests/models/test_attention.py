"""Each path of attention against the plain formula in float64, gradients included."""

from functools import partial

import jax
import jax.numpy as jnp
import pytest

from sleepfc_jax.models.layers.attention import (
    attention,
    batched_attention,
    blockwise_attention,
    cudnn_attention,
    looped_attention,
    pallas_attention,
    recording_calls,
)
from sleepfc_jax.models.layers.kernels import library
from sleepfc_jax.models.layers.platform import Target, tracing_for
from tests.models.reference import assert_is_attention, heads

pallas_interpreted = partial(pallas_attention, interpret=True)
every_path = pytest.mark.parametrize(
    "path",
    [attention, batched_attention, blockwise_attention, looped_attention, cudnn_attention, pallas_interpreted],
    ids=["this machine's", "batched", "blockwise", "looped", "padded for cuDNN", "pallas"],
)


@pytest.fixture(autouse=True)
def xla_in_place_of_cudnn(monkeypatch):
    """cuDNN can't run here, so only the padding and the scale around it are checked."""
    plain = jax.nn.dot_product_attention
    monkeypatch.setattr(jax.nn, "dot_product_attention", lambda *x, implementation, **options: plain(*x, **options))


@every_path
@pytest.mark.parametrize(
    ("time", "depth", "width", "size"),
    [(131, 16, 16, 1), (131, 16, 16, 6), (257, 64, 128, 1)],
    ids=["ragged", "scores that would overflow", "values wider than keys"],
)
def test_the_path_is_the_formula(path, time, depth, width, size):
    assert_is_attention(path, *heads(time, depth, width, size))


@every_path
def test_the_path_is_the_formula_in_bfloat16(path):
    inputs = [jnp.asarray(x, jnp.bfloat16) for x in heads(131, 16, 16)]
    assert jax.eval_shape(path, *inputs).dtype == jnp.bfloat16
    assert_is_attention(path, *inputs, tolerance=2e-2)


@pytest.mark.slow
def test_pallas_joins_several_blocks_and_shares_a_batch_between_devices():
    with tracing_for(Target("tpu", batch_mesh=jax.sharding.Mesh(jax.devices()[:2], "batch"))):
        assert_is_attention(pallas_interpreted, *heads(1200, 16, 16))


@pytest.mark.parametrize(
    ("target", "time", "dtype", "expected"),
    [
        (Target("cpu"), 1200, "float32", "looped"),
        (Target("gpu"), 48, "float32", "batched"),
        (Target("gpu"), 1200, "bfloat16", "blockwise"),
        (Target("gpu", has_cudnn_attention=True), 1200, "float32", "blockwise"),
        (Target("gpu", has_cudnn_attention=True), 1200, "bfloat16", "cudnn"),
        (Target("gpu", has_cudnn_attention=True), 5, "bfloat16", "batched"),
        (Target("tpu"), 240, "float32", "pallas"),
    ],
)
def test_each_target_has_its_path(monkeypatch, target, time, dtype, expected):
    monkeypatch.setattr(library, "usable", lambda: False)
    with tracing_for(target), recording_calls() as taken:
        jax.eval_shape(lambda x: attention(x, x, x), jax.ShapeDtypeStruct((2, time, 8, 16), dtype))
    assert {call.path for call in taken} == {expected}
