"""The baselines' layers against Flax's, their sizes against SleepFC's Table V, and their recipes."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import sleepfc_jax
from sleepfc_jax.catalog import REGISTERED
from sleepfc_jax.config.fields import in_phase
from sleepfc_jax.models.baselines import tinysleepnet
from sleepfc_jax.models.layers.normalisation import BatchNorm
from sleepfc_jax.models.layers.recurrent import Recurrent
from sleepfc_jax.training.losses import loss_weights
from sleepfc_jax.training.step import Batch, Learner
from tests.models.reference import normal, random_variables


def learner_of(name, **fields):
    return Learner.of(sleepfc_jax.load_config(f"custom:{name}", fields))


@pytest.mark.parametrize(
    ("name", "paper"), [("seqsleepnet", 1.37e5), ("xsleepnet", 5.74e6), ("sleeptransformer", 3.70e6)]
)
def test_the_sizes_are_those_of_table_5(name, paper):
    """SleepTransformer's figure fits eight attention layers without their output projections."""
    projections = 8 * (128 * 128 + 128) * (name == "sleeptransformer")
    assert learner_of(name).size - projections == pytest.approx(paper, rel=0.005)


@pytest.mark.parametrize(("cell", "batch"), [("lstm", 2), ("gru", 130)])
def test_each_direction_is_flaxs_own_cell(cell, batch):
    x, module = normal(batch, 5, 3), Recurrent(cell, 4)
    variables = random_variables(module, x, train=False)
    own, ours = variables["params"]["layer_0"], module.apply(variables, x, train=False)
    for direction, gates in enumerate(["ifgo" if cell == "lstm" else "rzn"] * 2):
        parts = (np.split(own[name][direction], len(gates), -1) for name in ("input_kernel", "state_kernel", "bias"))
        params = {}
        for gate, of_input, of_state, bias in zip(gates, *parts, strict=True):
            params |= {f"i{gate}": {"kernel": of_input}, f"h{gate}": {"kernel": of_state}}
            params[f"h{gate}" if cell == "lstm" else f"i{gate}"]["bias"] = bias[0]
        if cell == "gru":
            params["hn"]["bias"] = own["state_bias"][direction, 0]
        flaxs = nn.RNN((nn.LSTMCell if cell == "lstm" else nn.GRUCell)(4), reverse=bool(direction), keep_order=True)
        assert_allclose(ours[..., 4 * direction :][..., :4], flaxs.apply({"params": {"cell": params}}, x), atol=1e-5)


def test_a_peephole_lstm_by_hand():
    """Only the candidate has an input. The gates of forgetting, writing and reading see the cell with 1, 2 and 3."""
    layer = {"input_kernel": [[[0, 0, 1, 0]]], "state_kernel": [[[0] * 4]], "bias": [[[0] * 4]]}
    layer = {name: jnp.array(value, "f") for name, value in layer.items()} | {
        "peepholes": jnp.arange(1.0, 4).reshape(3, 1, 1, 1)
    }
    found = Recurrent("peephole", 1, directions=1).apply(
        {"params": {"layer_0": layer}}, np.ones((1, 2, 1), "f"), train=False
    )
    first = np.tanh(1) / 2
    cells = np.array([first, scipy.special.expit(first) * first + scipy.special.expit(2 * first) * np.tanh(1)])
    assert_allclose(found.ravel(), scipy.special.expit(3 * cells) * np.tanh(cells), rtol=1e-5)


@pytest.mark.parametrize(("steps", "pool"), [(20, 8), (15, 2)])
def test_the_fused_norm_pools_as_tensorflow_does(steps, pool):
    x, norm = normal(2, steps, 16), BatchNorm()
    variables = random_variables(norm, x, train=False)
    expected = nn.max_pool(nn.relu(norm.apply(variables, x, train=False)), (pool,), (pool,), "SAME")
    assert_allclose(norm.apply(variables, x, train=False, pool=pool, method="rectified"), expected, atol=1e-5)


def test_each_recipes_class_weights():
    def weights(name, phase=1):
        return loss_weights(sleepfc_jax.default_config(name), phase)(counts, None)[:, 0]

    counts = np.array([400, 20, 300, 80, 200])
    by_hand = np.array([0.3, 0.4 * np.log(0.4 * 50), 0.3, 0.2, 0.3])
    assert_allclose(weights("attnsleep"), by_hand / (by_hand @ counts / 1000))
    assert_allclose(weights("deepsleepnet", 0) * counts, 200)
    assert (weights("deepsleepnet").tolist(), weights("tinysleepnet").tolist()) == ([1] * 5, [1, 1.5, 1, 1, 1])


def test_deepsleepnet_slows_its_cnns_only_after_they_have_been_trained():
    config = sleepfc_jax.default_config("deepsleepnet")
    assert dict(Learner.of(config).rate_factors) == {"fine": 0.01, "coarse": 0.01}
    assert (
        Learner.of(in_phase(config, 0)).rate_factors
        == learner_of("deepsleepnet", **{"train.phase0.epochs": 0}).rate_factors
        == ()
    )


def test_tinysleepnet_decays_only_its_first_filters_and_rolls_its_windows():
    params = {"extractor": {name: {"kernel": np.ones(2, "f")} for name in ("conv_0", "conv_1")}}
    optimiser = tinysleepnet.optimizer(0.1)
    updates = optimiser.update(jax.tree.map(np.zeros_like, params), optimiser.init(params), params)[0]["extractor"]
    assert_allclose([updates[name]["kernel"][0] for name in params["extractor"]], [-0.1, 0], atol=1e-5)

    ramps = np.tile(np.arange(6000, dtype="f").reshape(2, 3000), (200, 1, 1))
    rolled = np.asarray(tinysleepnet.augment(jax.random.key(0), ramps)).reshape(200, -1)
    shifts = 3000 - rolled[:, 3000]
    assert (np.diff(rolled) % 6000 == 1).all()
    assert -300 <= shifts.min() < -250 < 250 < shifts.max() <= 300


def test_a_users_model_inherits_a_baselines_optimiser_and_augmentation_unless_it_has_its_own():
    try:
        sleepfc_jax.register_model("mine", base="tinysleepnet", augment=lambda key, window: -window)
        learner = learner_of("mine")
    finally:
        REGISTERED.clear()
    assert (learner.optimizer, learner.augment(None, 2)) == (tinysleepnet.optimizer, -2)


def test_deepsleepnet_trains_with_dropout_and_keeps_the_statistics_that_hold_without_it():
    class Probe(nn.Module):
        @nn.compact
        def __call__(self, window, *, train):
            dropped = nn.Dropout(0.5, deterministic=not train)(window[..., None])
            nn.BatchNorm(not train, momentum=0)(dropped)
            return (self.param("gain", nn.initializers.ones, 5) * dropped.std())[None, None, None]

    def stepped(learner, step=0):
        learner, signal = dataclasses.replace(learner, module=Probe()), normal(1, 4, 3000)
        state = learner.start(learner.module.init(jax.random.key(0), signal, train=False), np.ones((5, 5)), 0)
        batch = Batch(signal, np.zeros((1, 1), int), 0)
        grads, new = jax.grad(learner.loss, has_aux=True)(state.params, state.replace(step=step), batch)
        return float(grads["network"]["gain"][1]), new["batch_stats"]["BatchNorm_0"]["var"].item() / signal.var()

    # Dropout of a half doubles the variance. Each of the five logits has a fifth of the softmax.
    learner = learner_of("deepsleepnet")
    assert stepped(learner) == pytest.approx((2**0.5 / 5, 1), rel=0.05)
    assert stepped(learner, step=1)[0] != stepped(learner)[0]
    plain = learner_of("deepsleepnet", **{"train.statistics_without_dropout": False})
    assert stepped(plain) == pytest.approx((2**0.5 / 5, 2), rel=0.05)
