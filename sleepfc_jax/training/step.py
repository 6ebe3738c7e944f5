"""One fold's state, and the pure functions that make and advance it."""

import functools
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import flax.linen as nn
import flax.struct
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, UInt32
from ml_collections import ConfigDict
from numpy.typing import ArrayLike

from sleepfc_jax.catalog import Registration, find_model
from sleepfc_jax.config.fields import phases
from sleepfc_jax.data.windows import Window
from sleepfc_jax.formats.recordings.inputs import Inputs
from sleepfc_jax.models.layers import platform, widened
from sleepfc_jax.models.layers.attention import Call, recording_calls
from sleepfc_jax.models.layers.scheduling import in_groups
from sleepfc_jax.stages import UNSCORED
from sleepfc_jax.training import initial
from sleepfc_jax.training.initial import Variables, without_params
from sleepfc_jax.training.losses import epoch_losses

_LONG_CONTEXT = 5
"""A context is long if the model reads at least this many epochs for each epoch that it labels."""
_NOTHING = Registration("", None)


class Batch(NamedTuple):
    signal: Float[Array, "batch epochs samples *channels"]
    labels: Int[Array, "batch labelled"]
    learning_rate: Float[Array, ""]


class State(flax.struct.PyTreeNode):
    step: Int[Array | np.ndarray, ""]
    params: dict[str, Any]
    """Has the keys `network` and `loss_weights`. Gradient blending adds `head_weights`.

    No gradient changes those weights. They are here so that they are saved with the rest.
    """
    collections: Variables
    """The network's variables that no gradient changes, such as `batch_stats`."""
    opt_state: optax.OptState
    average: Variables | None
    """A moving average of the network's variables, where the recipe keeps one."""
    key: UInt32[Array, " 2"]
    loss_total: Float[Array | np.ndarray, ""]
    """The sum of the training losses since the last validation."""

    @property
    def variables(self) -> Variables:
        """The variables that are validated and exported: the moving average if there is one."""
        return self.average or {"params": self.params["network"], **self.collections}

    def is_finite(self) -> bool:
        return bool(
            np.isfinite(np.concatenate(jax.tree.leaves((self.loss_total, self.variables)), None, dtype="f")).all()
        )


@dataclass(frozen=True)
class Learner:
    """A config's model, loss and optimiser. Whatever differs between folds and phases is in the state.

    Equal learners share their compiled code. A learner does not keep its config, so its methods can read only these
    fields, and all of them count towards equality.
    """

    module: nn.Module
    window: Window
    dtype: np.dtype
    matmul_precision: str | None
    weight_decay: float
    random_gain: float
    random_sign: bool
    average_decay: float
    frozen: tuple[str, ...]
    """The names of the submodules that are not trained."""
    own: Registration = _NOTHING
    """The user's code."""
    optimizer: Callable[..., Any] | None = None
    augment: Callable[..., Any] | None = None
    """This field and `optimizer` are the user's, or else the built-in model's."""
    rate_factors: tuple[tuple[str, float], ...] = ()
    """For the submodules that learn more slowly or more quickly than the rest."""
    blends_heads: bool = False
    kinds: tuple[str, ...] = ("eeg",)
    channel_dropout: float = 0
    dropout_rng: str = ""
    statistics_without_dropout: bool = False

    @classmethod
    def of(cls, config: ConfigDict) -> "Learner":
        sizes, window, train = config.model.to_dict(), Window.of(config), config.train
        entry = find_model(sizes.pop("name"))
        own, is_pretrained = entry.registration or _NOTHING, 0 in phases(config) or train.init
        scaled = entry.extractor if is_pretrained and train.extractor_rate != 1 else ()
        return cls(
            module=_resolved(entry.module)(labelled=window.labelled, **sizes),
            window=window,
            dtype=jnp.dtype(config.precision),
            matmul_precision="highest" if config.full_precision else jax.config.values["jax_default_matmul_precision"],
            weight_decay=train.weight_decay,
            random_gain=train.random_gain,
            random_sign=train.random_sign,
            average_decay=train.average,
            frozen=entry.extractor if train.freeze_pyramid else (),
            own=own,
            optimizer=own.optimizer or _resolved(entry.optimizer),
            augment=own.augment or _resolved(entry.augment),
            rate_factors=tuple((name, train.extractor_rate) for name in scaled),
            blends_heads=bool(train.gradient_blending),
            kinds=Inputs.parse(config.data.inputs).kinds,
            channel_dropout=train.channel_dropout if window.channels > 1 else 0,
            dropout_rng=entry.dropout_rng,
            statistics_without_dropout=train.statistics_without_dropout,
        )

    def init(self, seed: ArrayLike, weights: str = "flax") -> Variables:
        """Draws the variables that `train.initial_weights` names."""
        variables = jax.device_get(initial.first_variables(self.module, self.window, _key(seed)))
        return initial.rescaled(variables, self.window.channels) if weights == "rescaled" else variables

    def start(self, variables: Variables, loss_weights: ArrayLike, seed: ArrayLike, rate: float = 1) -> State:
        """A phase's first state, with a new optimiser for this learning rate. It is on the host."""
        params = {"network": variables["params"], "loss_weights": np.asarray(loss_weights, np.float32)}
        if self.blends_heads:
            params["head_weights"] = np.full(heads := self.logits_shape[2], 1 / heads, np.float32)
        if self.optimizer:
            opt_state = jax.device_get(self.optimiser(params, jnp.float32(rate)).init(params))
        else:
            opt_state = _adams_first_state(self, *_structure(params))
        average = variables if self.average_decay else None
        step, loss_total = np.zeros((), np.int32), np.zeros((), np.float32)
        return State(step, params, without_params(variables), opt_state, average, _key(seed), loss_total)

    @functools.cached_property
    def blank_state(self) -> State:
        """A state with the right shapes, whose variables are zeros."""
        return self.start(_zeros(initial.shapes(self.module, self.window)[1]), np.zeros((5, 5)), 0)

    @property
    def size(self) -> int:
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self.blank_state.variables["params"]))

    @property
    def logits_shape(self) -> tuple[int, ...]:
        return tuple(initial.shapes(self.module, self.window)[0].shape)

    def can_loop(self, target: platform.Target) -> bool:
        """On a CPU, XLA makes the gradients of Flax's own convolutions many times slower inside a loop or a branch."""
        return not (self.own.module and target.platform == "cpu")

    def attention_calls(self, target: platform.Target) -> set[Call]:
        """Which paths the model takes on this target. They differ in speed and in rounding."""
        with platform.tracing_for(target), recording_calls() as calls:
            jax.eval_shape(lambda *inputs: self.logits(*inputs), self.blank_state.variables, self.window.zeros(1))
        return calls

    def loss(self, params: dict[str, Any], state: State, batch: Batch) -> tuple[Array, Variables]:
        """Returns the mean loss over the batch's scored epochs, and the new batch statistics."""
        augment_key, dropout_key = jax.random.split(jax.random.fold_in(state.key, state.step))
        if self.dropout_rng:
            dropout_key = jax.random.key(jax.random.bits(dropout_key), impl=self.dropout_rng)
        variables, signal = {"params": params["network"], **state.collections}, self._augment(augment_key, batch.signal)
        rngs = {"dropout": dropout_key, "params": jax.random.fold_in(dropout_key, 1)}  # Flax's key for other names
        logits, collections = self.apply(variables, signal, train=True, rngs=rngs)
        if self.statistics_without_dropout:
            # Dropout raises the variance that a later batch norm sees in training (Li et al. 2019, arXiv:1801.05134).
            with nn.intercept_methods(_without_dropout):
                collections = self.apply(jax.lax.stop_gradient(variables), signal, train=True, rngs=rngs)[1]
        if self.blends_heads:  # this has the effect of weighting each head's loss, also for a user's loss
            fixed, shares = jax.lax.stop_gradient((logits, params["head_weights"][:, None]))
            logits = fixed + shares * (logits - fixed)
        losses = epoch_losses(self.own.loss, logits, batch.labels, jax.lax.stop_gradient(params["loss_weights"]))
        return losses.sum() / jnp.maximum(1, jnp.sum(batch.labels != UNSCORED)), state.collections | collections

    def step(self, state: State, batch: Batch) -> State:
        with jax.default_matmul_precision(self.matmul_precision):  # for the gradients that kernels define themselves
            (loss, collections), grads = jax.value_and_grad(self.loss, has_aux=True)(state.params, state, batch)
        optimiser = self.optimiser(state.params, batch.learning_rate)
        updates, opt_state = optimiser.update(grads, state.opt_state, state.params)
        for name, factor in self.rate_factors:
            if name in updates["network"]:
                updates["network"][name] = optax.tree.scale(factor, updates["network"][name])
        params, average = optax.apply_updates(state.params, updates), state.average
        if average:
            # The first steps use a higher rate, so that the average soon forgets the initial values.
            rate = jnp.maximum(1 - self.average_decay, 9 / (10 + state.step))
            latest = {"params": params["network"], **collections}
            updated = optax.incremental_update(latest, average, rate)
            # Frozen layers and counters are left out, because the rounding of an average would move them.
            average = jax.tree.map_with_path(
                lambda path, now, mean: now if path[1].key in self.frozen or now.dtype != mean.dtype else mean,
                latest,
                updated,
            )
        return state.replace(
            step=state.step + 1,
            params=params,
            average=average,
            collections=collections,
            opt_state=opt_state,
            loss_total=state.loss_total + loss,
        )

    def steps(self, state: State, batches: Batch, count: Int[Array, ""]) -> State:
        """Takes the first `count` of a stack of batches. With a count of 0, a device that has no fold stays idle."""
        if len(batches.learning_rate) == 1:  # see `can_loop`
            stepped = self.step(state, jax.tree.map(lambda x: x[0], batches))
            return jax.tree.map(lambda new, old: jnp.where(count > 0, new, old), stepped, state)
        return jax.lax.fori_loop(0, count, lambda i, s: self.step(s, jax.tree.map(lambda x: x[i], batches)), state)

    def logits(
        self, variables: Variables, signal: Float[Array, "batch epochs samples *channels"]
    ) -> Float[Array, "batch labelled heads stages"]:
        def apply(windows: Array) -> Array:
            return self.apply(variables, windows, train=False)[0]

        # Without batch statistics the windows are independent, and a few long ones fit a CPU's cache.
        if platform.is_cpu() and self.window.epochs >= _LONG_CONTEXT * self.window.span:
            return jax.lax.collapse(jax.lax.map(apply, in_groups(signal)), 0, 2)
        return apply(signal)

    def apply(self, variables: Variables, signal: Array, **options: Any) -> tuple[Array, Variables]:
        """Computes at the config's precision. Parameters, statistics and the loss stay in float32."""
        params, signal = optax.tree.cast((variables["params"], signal), self.dtype)
        with nn.intercept_methods(self._keep_frozen_statistics), jax.default_matmul_precision(self.matmul_precision):
            logits, updated = self.module.apply(
                variables | {"params": params}, signal, mutable=list(without_params(variables)), **options
            )
        return widened(logits), dict(updated)

    def _keep_frozen_statistics(self, method: Callable[..., Any], args: Any, options: Any, context: Any) -> Any:
        frozen = "train" in options and len(context.module.path) == 1 and context.module.name in self.frozen
        return method(*args, **(options | {"train": False} if frozen else options))

    def optimiser(self, params: dict[str, Any], learning_rate: Array) -> optax.GradientTransformation:
        inner = _of_network(self.optimizer, learning_rate) if self.optimizer else optax.adam(learning_rate)
        frozen = dict.fromkeys(params, True) | {"network": {name: name in self.frozen for name in params["network"]}}
        # The L2 term joins the gradient before Adam sees it, as in PyTorch's Adam. This is not AdamW.
        decayed = optax.chain(optax.add_decayed_weights(self.weight_decay), inner)
        return optax.selective_transform(decayed, freeze_mask=frozen)

    def _augment(self, key: Array, signal: Array) -> Array:
        gain_key, sign_key = jax.random.split(key)
        each_window = len(signal), *[1] * (signal.ndim - 1)
        each_channel = *each_window[:3], *signal.shape[3:]
        if self.random_gain != 1:
            signal *= self.random_gain ** jax.random.uniform(gain_key, each_channel, minval=-1, maxval=1)
        if self.random_sign:
            signs = jax.random.rademacher(sign_key, each_window)
            # The EMG is a level, whose sign is its meaning.
            signal *= jnp.where(np.equal(self.kinds, "emg"), 1, signs) if "emg" in self.kinds else signs
        if self.channel_dropout:
            # Besides each channel by itself, all but the main lead are dropped together.
            alone, together = (
                jax.random.bernoulli(jax.random.fold_in(gain_key, i), self.channel_dropout, shape)
                for i, shape in enumerate((each_channel, each_window))
            )
            signal *= ~(alone | together) | (np.arange(len(self.kinds)) == self.kinds.index("eeg"))
        return self.augment(jax.random.fold_in(sign_key, 1), signal) if self.augment else signal


def _without_dropout(method: Callable[..., Any], args: Any, options: Any, context: Any) -> Any:
    return args[0] if isinstance(context.module, nn.Dropout) else method(*args, **options)


def _resolved(code: Any) -> Any:
    """The catalogue names a built-in model's code as text."""
    return (pkgutil.resolve_name(code) if isinstance(code, str) else code) if code else None


def _of_network(make: Callable[[Array], Any], learning_rate: Array) -> optax.GradientTransformation:
    """Shows a user's optimiser only the network's parameters, so that it can choose among them by their names."""
    optimiser = make(learning_rate)

    def update(grads: Any, state: optax.OptState, params: Any) -> tuple[Any, optax.OptState]:
        if "learning_rate" in getattr(state, "hyperparams", ()):  # `inject_hyperparams` reads it from its state
            state = state._replace(hyperparams=state.hyperparams | {"learning_rate": learning_rate})
        updates, state = optimiser.update(grads["network"], state, params["network"])
        return grads | {"network": updates}, state

    return optax.GradientTransformation(lambda params: optimiser.init(params["network"]), update)


def _key(seed: ArrayLike) -> Any:
    """A raw PRNG key from a seed of any length."""
    return np.random.SeedSequence(np.ravel(seed)).generate_state(2)


@functools.lru_cache(4)
def _adams_first_state(learner: Learner, structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> optax.OptState:
    """It is all zeros, so nothing needs compiling. Tracing it for each fold's phases would keep devices waiting."""
    params = jax.tree.unflatten(structure, shapes)
    return _zeros(jax.eval_shape(lambda params: learner.optimiser(params, jnp.zeros(())).init(params), params))


def _structure(tree: Any) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
