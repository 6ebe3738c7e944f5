"""Each of the paper's equations, in the order and form that it prints them."""

import numpy as np
from numpy.testing import assert_allclose

from sleepfc_jax.models.sleepfc.classifier import Classifier
from sleepfc_jax.models.sleepfc.cross_scale import BottomUpContext, CrossScaleContext, SelfContext, TopDownContext
from sleepfc_jax.models.sleepfc.encoder import Encoder, positional_encoding
from sleepfc_jax.models.sleepfc.pyramid import ConvBlock
from tests.models.reference import conv3, linear, normal, normalise, random_variables, softmax


def test_block_gates_before_its_last_prelu():
    x, block = normal(3, 7, 2), ConvBlock(width=4, depth=2, kernel=3, reduction=2)
    variables = random_variables(block, x, train=False)
    p, expected = variables["params"], x
    for i in range(2):
        expected = np.array([conv3(p[f"conv_{i}"], window) for window in expected])
        expected = normalise(p[f"norm_{i}"], expected, expected.mean((0, 1)), expected.var((0, 1)))
        if i == 1:
            squeezed = np.maximum(0, linear(p["gate"]["squeeze"], expected.mean(1)))
            expected = expected / (1 + np.exp(-linear(p["gate"]["excite"], squeezed)))[:, None]
        expected = np.where(expected > 0, expected, p[f"prelu_{i}"]["negative_slope"] * expected)
    assert_allclose(block.apply(variables, x, train=True, mutable=True)[0], expected, atol=1e-5)


def test_eq_1_and_2_mix_two_softmaxes_over_one_value():
    x, module = normal(1, 5, 6), SelfContext(parts=2)
    variables = random_variables(module, x, train=False)
    p, f = variables["params"], x[0]
    k = linear(p["query_key"], f)
    pi = softmax(linear(p["mixture"], k.mean(0)))
    w_s = sum(pi[j] * softmax(part @ part.T / np.sqrt(3)) for j, part in enumerate((k[:, :3], k[:, 3:])))
    expected = normalise(p["norm"], w_s @ conv3(p["value"], f), **variables["batch_stats"]["norm"]) + f
    assert_allclose(module.apply(variables, x, train=False)[0], expected, atol=1e-5)


def test_eq_3_by_hand():
    first, second = ({"kernel": np.array(kernel), "bias": np.zeros(1)} for kernel in ([[1.0], [0]], [[0.0], [1]]))
    out = {"kernel": np.array([[1.0, -1]]), "bias": np.array([0, 0.5])}
    fine, coarse = np.array([[[1.0, 9], [2, 9], [3, 9]]]), np.array([[[1.0, 10], [2, 20]]])
    # Q = (1, 2, 3), K = (1, 2), V = (10, 20), so QK'V / 2 = 25 Q.
    result = TopDownContext().apply(
        {"params": {"query": first, "key": first, "value": second, "out": out}}, fine, coarse
    )
    assert_allclose(result[0], [[25, -24.5], [50, -49.5], [75, -74.5]])


def test_eq_4_to_6_by_hand():
    same = {"kernel": np.eye(2), "bias": np.zeros(2)}
    add_pairs = {"kernel": np.stack([np.eye(2)] * 2), "bias": np.zeros(2)}
    params = {"query": same, "key": same, "value": same, "shorten": add_pairs}
    fine, coarse = np.array([[[1.0, -8], [2, 0], [3, 1], [6, 3]]]), np.array([[[2.0, 5], [-4, 7]]])
    # w = relu(3, -1) = (3, 0), and V = ((3, -8), (9, 4)).
    result = BottomUpContext(pool=1, stride=2).apply({"params": params}, fine, coarse)
    assert_allclose(result[0], [[9, 0], [0, 4]])


def test_eq_7_concatenates_in_the_papers_order():
    f3, f4, f5 = levels = [normal(1, length, 4, seed=length) for length in (12, 4, 2)]
    module = CrossScaleContext(pools=(3, 2), parts=2)
    variables = random_variables(module, levels, train=False)

    def part(child, source, target, *inputs, **options):
        name = f"context_{source}_to_{target}"
        return child.apply({kind: tree.get(name, {}) for kind, tree in variables.items()}, *inputs, **options)

    down, own = TopDownContext(), SelfContext(2)
    sets = [
        [f3, part(down, 2, 0, f3, f5), part(down, 1, 0, f3, f4), part(own, 0, 0, f3, train=False)],
        [f4, part(down, 2, 1, f4, f5), part(own, 1, 1, f4, train=False), part(BottomUpContext(1, 3), 0, 1, f3, f4)],
        [
            f5,
            part(own, 2, 2, f5, train=False),
            part(BottomUpContext(1, 2), 1, 2, f4, f5),
            part(BottomUpContext(3, 2), 0, 2, f3, f5),
        ],
    ]
    for i, fused in enumerate(module.apply(variables, levels, train=False)):
        assert_allclose(fused[0], conv3(variables["params"][f"fuse_{i}"], np.concatenate(sets[i], -1)[0]), atol=1e-5)


def test_eq_8_positions_by_hand():
    assert_allclose(positional_encoding(2, 4, 1), [[0, 1, 0, 1], [0.841471, 0.540302, 0.01, 0.99995]], atol=1e-5)
    # A coarse step sits at the middle of the five fine ones that it covers.
    assert_allclose(positional_encoding(2, 4, 5), positional_encoding(10, 4, 1)[2::5], atol=1e-6)


def test_eq_8_encoder_layer():
    x, module = normal(1, 5, 4), Encoder(layers=1, heads=2, hidden=3, dropout=0)
    levels = [normal(1, 10, 4, seed=2), x]  # the finer level must have no effect on x
    variables = random_variables(module, levels, train=False)
    p = variables["params"]["layer_0"]

    def layer_norm(layer, x):
        return normalise(layer, x, x.mean(1, keepdims=True), x.var(1, keepdims=True))

    h = x[0] + np.asarray(positional_encoding(5, 4, 2))
    q, k, v = (linear(p["attention"][name], h) for name in ("query", "key", "value"))
    heads = [softmax(q[:, part] @ k[:, part].T / np.sqrt(2)) @ v[:, part] for part in (slice(2), slice(2, 4))]
    h = layer_norm(p["attention_norm"], h + linear(p["attention"]["out"], np.hstack(heads)))
    h = layer_norm(p["out_norm"], h + linear(p["out"], np.maximum(0, linear(p["hidden"], h))))
    assert_allclose(module.apply(variables, levels, train=False)[1][0], h, atol=1e-5)


def test_eq_9_and_10_by_hand():
    params = {
        "states": {"kernel": np.eye(1), "bias": np.zeros(1)},
        "score": {"kernel": np.array([[2 * np.log(3)]])},
        "logits": {"kernel": np.array([[8.0, 0, 0, 0, -8]]), "bias": np.arange(5.0)},
    }
    # a = (0, 1/2), so the weights are (1/4, 3/4) and the pooled state is 3/8.
    encoded = [np.arctanh([[[0.0], [0.5]]])]
    assert_allclose(Classifier(labelled=1).apply({"params": params}, encoded), [[[[3, 1, 2, 3, 1]]]], atol=1e-5)
    # With a label for each epoch, each pools its own steps only.
    assert_allclose(Classifier(labelled=2).apply({"params": params}, encoded)[0, :, 0, 0], [0, 4], atol=1e-5)
