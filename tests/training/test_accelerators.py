"""No accelerator runs here. These show that the step can be compiled for one, and no more."""

import configparser
import re
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from jax._src.cudnn import fused_attention_stablehlo as cudnn
from packaging.requirements import Requirement

from sleepfc_jax.config.loading import load_config
from sleepfc_jax.models.layers.platform import Target, tracing_for
from sleepfc_jax.training.step import Batch, Learner
from sleepfc_jax.training.sweep.devices import FoldPerDevice
from tests.builders import ROOT, TINY
from tests.models.reference import normal, random_variables


def lowered(target, **overrides):
    # The encoder's layers are all alike, so one will do.
    learner = Learner.of(load_config("isruc", {"model.layers": "1", **overrides}))
    batch = Batch(np.zeros((32, 10, 3000), np.float32), np.zeros((32, 1), np.int8), np.float32(0))
    with tracing_for(target):
        traced = jax.jit(learner.step).trace(learner.blank_state, batch)
        return traced.lower(lowering_platforms=(target.platform.replace("gpu", "cuda"),)).as_text()


def stores_scores(code):
    """Whether any head of any window has a whole score matrix, at either long level."""
    return bool(re.search(r"x(2|8)x(1200x1200|1280x1280|240x240)x(f32|bf16)", code))


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
@pytest.mark.slow
def test_the_full_size_step_lowers_with_no_score_matrix(platform, precision):
    code = lowered(Target(platform), precision=precision)
    assert not stores_scores(code)
    assert ("tpu_custom_call" in code, "32x8x128x1200xf32" in code) == (platform == "tpu", platform == "gpu")


@pytest.mark.slow
def test_on_a_recent_gpu_bfloat16_lowers_to_the_fused_kernel(monkeypatch):
    monkeypatch.setattr(cudnn, "check_cudnn_version", lambda: 91000)
    code = lowered(Target("gpu", has_cudnn_attention=True), precision="bfloat16")
    assert not stores_scores(code)
    assert "stablehlo.while" not in code  # neither the encoder nor the self-context is left to the blockwise path


@pytest.mark.parametrize("model", ["sleepfc", "sleepfc_lite"])
@pytest.mark.slow
def test_a_single_epoch_traces_for_cudnn_although_its_levels_have_odd_lengths(monkeypatch, model):
    monkeypatch.setattr(cudnn, "check_cudnn_version", lambda: 91000)
    fields = {"window.epochs": 1, "model.layers": 1, "precision": "bfloat16"}
    learner = Learner.of(load_config(f"isruc:{model}", fields))
    batch = Batch(np.zeros((2, 1, 3000), np.float32), np.zeros((2, 1), np.int8), np.float32(0))
    with tracing_for(Target("gpu", has_cudnn_attention=True)):
        assert "dot_product_attention_bwd" in str(jax.make_jaxpr(learner.step)(learner.blank_state, batch))


def test_the_cuda12_extra_gets_a_cudnn_that_runs_on_a_v100():
    settings = configparser.ConfigParser(interpolation=None)
    settings.read(ROOT / "setup.cfg")
    wanted = map(Requirement, settings["options.extras_require"]["cuda12"].strip().splitlines())
    [versions] = [each.specifier for each in wanted if each.name == "nvidia-cudnn-cu12"]
    assert list(versions.filter(["9.10.2.21", "9.11.0.98"])) == ["9.10.2.21"]


@pytest.mark.slow
def test_full_precision_reaches_every_product_and_its_gradients():
    code = lowered(Target("gpu"), full_precision="true")
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", code)
    assert len(products) > 100
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.parametrize(
    ("version", "capability", "deterministic", "uses_cudnn"),
    [("cuda 13", "8.0", False, True), ("cuda 12", "7.0", False, False), ("cuda 13", "12.0", True, False)],
)
def test_cudnn_needs_ampere_and_is_not_deterministic(version, capability, deterministic, uses_cudnn):
    gpu = Mock(platform="gpu", client=Mock(platform_version=version), compute_capability=capability)
    placement = FoldPerDevice((gpu,), deterministic)
    assert placement.target == Target("gpu", uses_cudnn)
    assert placement.compiler_options.get("xla_gpu_deterministic_ops", False) == deterministic


@pytest.mark.slow
def test_bfloat16_keeps_its_state_in_float32_and_stays_close():
    def stepped(precision):
        learner, signal = Learner.of(load_config(str(TINY), {"precision": precision})), normal(4, 4, 3000)
        state = learner.start(random_variables(learner.module, signal, train=False), np.ones((5, 5)), 0)
        return jax.jit(learner.step)(state, Batch(signal, np.arange(16).reshape(4, 4) % 5, np.float32(1e-3)))

    half, full = stepped("bfloat16"), stepped("float32")
    assert jax.tree.map(lambda x: x.dtype, half) == jax.tree.map(lambda x: x.dtype, full)
    assert 0 < abs(half.loss_total / full.loss_total - 1) < 0.05
