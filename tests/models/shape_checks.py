"""Traces every model with its shape annotations checked. The check is an import hook, so it needs its own process."""

import jax
import jax.numpy as jnp
import jaxtyping
import pytest

with jaxtyping.install_import_hook(["sleepfc_jax.models", "sleepfc_jax.training.losses"], "beartype.beartype"):
    from sleepfc_jax import load_config
    from sleepfc_jax.models.layers import max_pool
    from sleepfc_jax.models.layers.platform import Target, tracing_for
    from sleepfc_jax.training.losses import weighted_cross_entropy
    from sleepfc_jax.training.step import Learner

    SMALL = {"window.epochs": 2, "model.layers": 1, "model.block_depths": (1,) * 5}
    OTHERS = {"model.ablation.context": False, "model.ablation.backbone": "attnsleep"}
    for name, fields in [
        ("sleepfc", SMALL),
        ("sleepfc", SMALL | OTHERS),
        ("sleepfc_lite", SMALL),
        *((name, {}) for name in ("sleepfcn", "tsanet", "mltcn")),
    ]:
        learner = Learner.of(load_config(f"custom:{name}", fields))

        def loss(window, learner=learner):
            logits, _ = learner.module.init_with_output(jax.random.key(0), window, train=False)
            return weighted_cross_entropy(logits, jnp.zeros(logits.shape[:2], int), jnp.ones((5, 5)))

        with tracing_for(Target("gpu")):
            jax.eval_shape(loss, jnp.zeros((3, learner.window.epochs, 3000)))

with pytest.raises(jaxtyping.TypeCheckError):
    max_pool(jnp.zeros((2, 4)), 2)
