"""Judges a model on the validation subjects, and fits its readout: fusion, temperature, adaptation and decoder."""

import functools
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from ml_collections import ConfigDict
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from sleepfc_jax.analysis.metrics import Confusion, agreement, confusion_matrix
from sleepfc_jax.config import default_config
from sleepfc_jax.data.labelled_night import LabelledNight
from sleepfc_jax.data.windows import Floats, Window
from sleepfc_jax.evaluator.adaptation import Adaptation, has_signal, night_powers
from sleepfc_jax.evaluator.decoding import Chain, Table
from sleepfc_jax.evaluator.readout import Readout
from sleepfc_jax.evaluator.staging import Stager, Unrefined
from sleepfc_jax.formats.stored.run_folder import Validation
from sleepfc_jax.preprocessing.spectra import BANDS, Powers
from sleepfc_jax.stages import STAGES, UNSCORED, Stages
from sleepfc_jax.training.decoders import fit_crf, fit_hmm

_TEMPERATURES = (0.5, 20)
"""The temperature's bounds. Without them, a few validation nights with no mistakes would push confidence to 100%."""
_STRENGTHS = ("spectrum", "clusters", "smoothing")
_MOST_CALIBRATED = 16
_ENOUGH_EPOCHS = 10
"""With this many epochs of a stage, a night counts in full towards that stage's spectrum."""
_MEASURING = threading.Lock()

_measured = WeakKeyDictionary[LabelledNight, dict[int, tuple[Powers, int, Table]]]()


class Scores(NamedTuple):
    loss: float
    """Unweighted cross-entropy, summed over the heads. Both phases use it, so their curves can be compared."""
    confusion: Confusion

    @property
    def accuracy(self) -> float:
        return float(self.confusion.trace() / self.confusion.sum())

    def row(self, phase: int, step: int, train_loss: float | None) -> Validation:
        metrics = agreement(self.confusion)
        return Validation(phase, step, train_loss, self.loss, self.accuracy, metrics["kappa"], *metrics["f1"].values())


def validation_scores(
    nights: Sequence[LabelledNight], logits: Sequence[Floats], head_weights: Sequence[float] = (1,)
) -> Scores:
    """Always uses the summed logits, so that changing the readout never changes training.

    Only gradient blending gives the heads unequal weights here.
    """
    truth, scored = scored_epochs(nights, logits)
    summed = Readout("logits", tuple(head_weights)).scores(scored)
    return Scores(cross_entropy(scored, truth), confusion_matrix(truth, summed.argmax(-1)))


def head_losses(nights: Sequence[LabelledNight], logits: Sequence[Floats]) -> list[float]:
    truth, scored = scored_epochs(nights, logits)
    return [cross_entropy(scored[:, [head]], truth) for head in range(scored.shape[1])]


def scored_epochs(nights: Sequence[LabelledNight], logits: Sequence[Floats]) -> tuple[Stages, Floats]:
    """Keeps the epochs that have both a label and a result."""
    truth, joined = np.concatenate([night.truth for night in nights]), np.concatenate(logits)
    if np.all(truth == UNSCORED):  # these are training nights, or the run was split by an earlier release
        truth = np.concatenate([night.stages for night in nights])
    kept = (truth != UNSCORED) & np.concatenate([night.signal.usable for night in nights])
    return truth[kept], joined[kept]


def cross_entropy(logits: Floats, truth: Stages) -> float:
    """The logits are (epochs, heads, stages). The loss is summed over the heads and averaged over the epochs."""
    by_stage = np.ascontiguousarray(logits.transpose(2, 0, 1), float)  # NumPy is slow along a short last axis
    by_stage -= by_stage.max(0)
    return float((np.log(np.exp(by_stage).sum(0)) - by_stage[truth, np.arange(len(truth))]).sum(-1).mean())


@dataclass(frozen=True)
class ReadoutFitter:
    config: ConfigDict
    training: Sequence[LabelledNight]
    validation: Sequence[LabelledNight]
    inherited: Readout | None = None
    """A starting model's, if no subject is held out. A readout that was fitted to training labels would be too sure, so
    each part is kept unless the config departs from the recipe for that part."""

    def fit(
        self,
        watched: Sequence[LabelledNight],
        logits: Sequence[Floats],
        stager: Callable[[Readout, str], Stager],
        head_weights: Sequence[float] = (1,),
    ) -> Readout:
        """Takes the validation nights or their excerpts, the network's logits for those, and a way to run it."""
        config, inherited = self.config, self.inherited
        readout = self._kept("fusion", "heads") or fit_fusion(config, watched, logits, head_weights)
        readout = replace(readout, adaptation=self.adaptation, decoder=None)
        if self.adaptation and not (config.adaptation.temperature or (inherited and inherited.adaptation)):
            # Adapting needs whole nights. If validation is capped, so is their number.
            nights = self.validation[
                :: -(-len(self.validation) // _MOST_CALIBRATED) if config.train.validation_epochs else 1
            ]
            unrefined = stager(readout, "calibrating").unrefined([night.signal for night in nights])
            readout = replace(readout, adaptation=calibrated(self.adaptation, nights, unrefined))
        if kept := self._kept("decoder", "hmm_length"):
            return replace(readout, decoder=kept.decoder)
        if config.decoder == "none":
            return readout
        staged = stager(readout, "fitting the decoder").probabilities([night.signal for night in self.training])
        return replace(readout, decoder=fit_decoder(config, self.training, list(map(readout.stages, staged))))

    @functools.cached_property
    def adaptation(self) -> Adaptation | None:
        settings, fields = self.config.adaptation, (*_STRENGTHS, "temperature")
        changed = {name: settings[name] for name in fields if not self._kept(f"adaptation.{name}")}
        if self.inherited and self.inherited.adaptation:
            own = replace(self.inherited.adaptation, **changed)
            return own if any(getattr(own, name) for name in _STRENGTHS) else None
        return fit_adaptation(settings, self.training) if changed else None

    def _kept(self, *fields: str) -> Readout | None:
        recipe = default_config(self.config.model.name)
        return self.inherited if all(self.config[name] == recipe[name] for name in fields) else None


def fit_fusion(
    config: ConfigDict, nights: Sequence[LabelledNight], logits: Sequence[Floats], head_weights: Sequence[float] = (1,)
) -> Readout:
    """Fits the fusion weights and the temperature. The nights must be the validation subjects'.

    `head_weights` are those that the heads were trained with. Choosing some `heads` overrides them.
    """
    truth, scored = scored_epochs(nights, logits)
    weights = np.ones(scored.shape[1])
    if config.fusion == "weighted":
        voted = scored.any(-1)
        accuracy = np.sum((scored.argmax(-1) == truth[:, None]) & voted, axis=0) / np.maximum(1, voted.sum(0))
        weights = fusion_weights(accuracy.reshape(Window.of(config).votes, -1)).ravel()
    weights *= np.isin(np.arange(len(weights)), config.heads) if config.heads else head_weights
    readout = Readout("logits" if config.fusion == "sum" else "probabilities", tuple(weights.tolist()))
    return replace(readout, temperature=fit_temperature(readout.scores(scored), truth))


def fusion_weights(accuracy: NDArray[np.float64]) -> NDArray[np.float64]:
    """MLTCN's eq. 8. Rows are the epochs that vote, with the current one in the middle. Columns are branches."""
    return (np.maximum(accuracy, 0.05) / np.maximum(accuracy[len(accuracy) // 2], 0.05)) ** 2


def fit_temperature(scores: Floats, truth: Stages) -> float:
    return best_temperature(lambda temperature: cross_entropy(scores[:, None] / temperature, truth))


def best_temperature(loss: Callable[[float], float]) -> float:
    best = minimize_scalar(lambda log: loss(np.exp(log)), bounds=np.log(_TEMPERATURES), method="bounded")
    return float(np.exp(best.x))


def fit_decoder(config: ConfigDict, nights: Sequence[LabelledNight], staged: Sequence[Stages]) -> Chain:
    """The nights must be the training subjects'."""
    pairs = [(night.stages, each) for night, each in zip(nights, staged, strict=True)]
    return fit_crf(pairs) if config.decoder == "crf" else fit_hmm(pairs, config.hmm_length)


def fit_adaptation(settings: ConfigDict, nights: Sequence[LabelledNight]) -> Adaptation | None:
    """Measures the stages' spectra and their order. The nights must be the training subjects'."""
    strengths = settings.spectrum, settings.clusters, settings.smoothing
    if not any(strengths):
        return None
    means, counts = np.zeros((len(nights), len(STAGES), BANDS)), np.zeros((len(nights), len(STAGES), 1))
    scatter = np.eye(BANDS) / 100  # keeps the covariance invertible, however few the epochs
    for i, night in enumerate(nights):
        for stage, (mean, count, own_scatter) in _spectra_by_stage(night).items():
            means[i, stage], counts[i, stage] = mean, count
            scatter += own_scatter
    stage_powers = _stage_effects(means, np.minimum(counts, _ENOUGH_EPOCHS))
    covariance, transition = scatter / max(1, counts.sum()), _transitions(nights, settings.transitions)
    return Adaptation(*strengths, settings.temperature or 1.0, stage_powers, covariance, transition)


def _spectra_by_stage(night: LabelledNight) -> dict[int, tuple[Powers, int, Table]]:
    """Each stage's mean, count and scatter. Most folds train on the night, and only the first needs to read it."""
    with _MEASURING:
        if night not in _measured:
            powers = night_powers(night.signal)
            live, _measured[night] = has_signal(powers), {}
            for stage in range(len(STAGES)):
                if len(own := powers[live & (night.stages == stage)]):
                    _measured[night][stage] = own.mean(0), len(own), (own - own.mean(0)).T @ (own - own.mean(0))
        return _measured[night]


def calibrated(adaptation: Adaptation, nights: Sequence[LabelledNight], unrefined: Sequence[Unrefined]) -> Adaptation:
    """Fits the temperature. The nights must be the validation subjects'."""
    by_temperature = [night.by_temperature(adaptation) for night in unrefined]

    def loss(temperature: float) -> float:
        truth, refined = scored_epochs(nights, [night(temperature) for night in by_temperature])
        return cross_entropy(np.log(refined[:, None] + 1e-30), truth)

    return replace(adaptation, temperature=best_temperature(loss))


def _stage_effects(means: Powers, weights: Table) -> Powers:
    """Splits spectra of shape (nights, stages, bands) into a part for each night and one for each stage.

    Plain means would confuse the two, because not every night has every stage. A stage that no night has gets the mean.
    """

    def mean(values: Powers, axis: int | tuple[int, int]) -> Powers:
        total: Powers = np.sum(weights * values, axis, keepdims=True)
        return total / np.maximum(weights.sum(axis, keepdims=True), 1)

    overall = mean(means, (0, 1))
    of_nights = np.zeros(())
    for _ in range(20):
        of_stages = mean(means - overall - of_nights, 0)
        of_nights = mean(means - overall - of_stages, 1)
    return (overall + of_stages).reshape(len(STAGES), BANDS)


def _transitions(nights: Sequence[LabelledNight], compared_with: str) -> Table:
    """Returns how rare each change of stage is, compared with `staying` in either stage, or with `chance`.

    With the first, staying counts as 0 in every stage. The network already knows how common each stage is, and how
    long it lasts.
    """
    pairs = 1 + np.sum([confusion_matrix(night.stages[:-1], night.stages[1:]) for night in nights], axis=0)
    if compared_with == "staying":
        expected = np.sqrt(np.outer(pairs.diagonal(), pairs.diagonal()))
    else:
        expected = np.outer(pairs.sum(1), pairs.sum(0)) / pairs.sum()
    table: Table = np.log(pairs / expected)
    return table
