import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict

from sleepfc_jax.config import default_config
from sleepfc_jax.training.step import Learner


def test_full_size_is_within_five_percent_of_the_papers():
    params = Learner.of(default_config("sleepfc")).blank_state.variables["params"]
    assert sum(leaf.size for leaf in flatten_dict(params).values()) == pytest.approx(3.68e6, rel=0.05)


@pytest.mark.parametrize(("epochs", "lengths"), [(10, [1200, 240, 48]), (1, [120, 24, 5]), (2, [240, 48, 10])])
def test_any_number_of_epochs_runs_as_one_signal(epochs, lengths):
    learner = Learner.of(default_config("sleepfc"))

    def run(variables):
        signal = np.zeros((2, epochs, 3000), np.float32)
        return learner.module.apply(
            variables, signal, train=False, capture_intermediates=lambda m, _: m.name == "pyramid"
        )

    logits, captured = jax.eval_shape(run, learner.blank_state.variables)
    assert logits.shape == (2, 1, 3, 5)
    assert [level.shape for level in jax.tree.leaves(captured)] == [(2, length, 128) for length in lengths]
