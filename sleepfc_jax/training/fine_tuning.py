"""Training that begins from an exported model: what it inherits, how it forgets less, and whether it has helped."""

import copy
import functools
import hashlib
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import jax
import numpy as np
from ml_collections import ConfigDict

from sleepfc_jax.analysis.bland_altman import FEWEST_SUBJECTS
from sleepfc_jax.analysis.metrics import agreement, confusion_matrix
from sleepfc_jax.analysis.significance import over_subjects
from sleepfc_jax.config import default_config
from sleepfc_jax.config.fields import flatten
from sleepfc_jax.config.loading import inherited_fields
from sleepfc_jax.data.dataset import read_dataset
from sleepfc_jax.data.folds import FEWEST_EPOCHS
from sleepfc_jax.data.labelled_night import LabelledNight
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.evaluator.readout import Readout
from sleepfc_jax.formats.stored.model_file import locate_model
from sleepfc_jax.preprocessing.pipeline import Preprocessing
from sleepfc_jax.scoring.ensemble import TrainedNetwork
from sleepfc_jax.stages import STAGES, Stages
from sleepfc_jax.training.initial import Variables, stored_variables, without_params
from sleepfc_jax.training.step import Learner, State

_REHEARSED_PEOPLE = 40
_REHEARSED_NIGHTS = {"hours": 1.0, "seed": 2**31 - 1, "varied": True}
"""Nobody's test subjects are likely to have this seed."""

log = logging.getLogger(__name__)


class Stage(Protocol):
    def __call__(self, variables: Variables, readout: Readout, nights: Sequence[LabelledNight]) -> list[Stages]: ...


def inherit_architecture(config: ConfigDict) -> ConfigDict:
    """Gives a config with the default first filters those of its starting model, and the restoration that they expect.

    `load_config` has done so already, unless a script has set `train.init` afterwards.
    """
    if not config.train.init or (now := config.model.get("stem_kernel")) is None:
        return config
    own = TrainedNetwork(locate_model(config.train.init), None).file
    if now == default_config(config.model.name).model.stem_kernel != own.architecture.get("stem_kernel", now):
        config = copy.deepcopy(config)
        config.model.stem_kernel = own.architecture["stem_kernel"]
        config.preprocessing.restore |= own.preprocessing["restore"]
    return config


def with_rehearsal(config: ConfigDict) -> ConfigDict:
    """Settles `train.rehearsal`. Simulated nights can only remind a model of what it learnt from simulated nights."""
    if not config.train.init or config.train.rehearsal is not None:
        return config
    config = copy.deepcopy(config)
    is_simulated = TrainedNetwork(locate_model(config.train.init), None).provenance.simulated
    config.train.rehearsal = _REHEARSED_PEOPLE if is_simulated else 0
    return config


def interpolate(state: State, start: Variables, share: float) -> State:
    """Returns a state whose `variables` have made only this share of their change since `start`.

    Part of the way to fine-tuned weights keeps most of the gain, and loses less elsewhere (Wortsman et al. 2022).
    """
    if share == 1:
        return state
    # The arithmetic turns a 0-d array into a scalar, which older versions of Orbax can't save.
    new = jax.tree.map(lambda old, now: np.asarray(old + share * (now - old), now.dtype), start, state.variables)
    params = state.params | {"network": new["params"]}
    return state.replace(params=params, collections=without_params(new), average=state.average and new)


class StartingModel:
    def __init__(self, config: ConfigDict, learner: Learner) -> None:
        name, self._config = config.train.init, config
        self._network = TrainedNetwork(locate_model(name), None)
        self.readout = self._network.readout
        if (kinds := self._network.inputs.kinds) != learner.kinds:
            cause = f"it reads {','.join(kinds)}, and data.inputs is {','.join(learner.kinds)}"
            raise InputError(name, cause, "Give data.inputs the same kinds, or train a new model without --init.")
        try:
            self.variables = stored_variables(self._network.file.arrays, learner.blank_state.variables)
        except ValueError as error:
            remedy = "Leave out the --config.model flags."
            raise InputError(name, "its parameters don't fit the config's model", remedy) from error
        ours, its = flatten(config), inherited_fields(self._network.file)
        its.pop("preprocessing.restore")  # it does not change what a clean epoch looks like
        if any(ours[field] != value for field, value in its.items() if field.startswith("preprocessing.")):
            log.warning(
                "%s was trained with other preprocessing than the config has. To keep the model's own, name it with "
                "--init or in the overrides of load_config, and set no preprocessing fields",
                name,
            )

    @property
    def record(self) -> dict[str, Any]:
        """The entry for the run's `config.json`. A fine-tuned model counts as having seen this model's data too."""
        provenance = self._network.provenance
        return {
            "sha256": hashlib.sha256(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(self.variables))).hexdigest(),
            "simulated": provenance.simulated,
            "subjects": sorted(provenance.subjects),
            "digests": sorted(provenance.digests),
            **({"datasets": sorted(provenance.datasets)} if provenance.datasets else {}),
        }

    def check_unseen(self, test_nights: Sequence[LabelledNight]) -> None:
        if seen := sorted({night.subject for night in test_nights if self._network.provenance.has_seen(night)}):
            remedy = "Start from a model that has seen none of them, or rename them if they are other people."
            raise InputError(self._network.path, f"it has seen {listing(seen)}, who would be test subjects", remedy)

    def rehearsal(self, stage: Stage) -> list[LabelledNight]:
        """Simulated people, as this model stages them. Without them, it would forget all but the user's few."""
        staged = stage(self.variables, self.readout, self._simulated) if self._simulated else []
        return [
            replace(night, stages=stages, model_labelled=True)
            for night, stages in zip(self._simulated, staged, strict=True)
        ]

    def compare(
        self, stage: Stage, variables: Variables, readout: Readout, nights: Sequence[LabelledNight]
    ) -> dict[str, Any]:
        """Stages the validation nights as this model and the new one would when they score a night."""
        models = (self.variables, self.readout), (variables, readout)
        is_same = all(jax.tree.leaves(jax.tree.map(np.array_equal, self.variables, variables)))
        return compare_with_start(nights, *(stage(*model, nights) for model in models if nights)) | {
            "unchanged": is_same
        }

    @functools.cached_property
    def _simulated(self) -> Sequence[LabelledNight]:
        config = self._config
        if not (people := rehearsed_people(config)):
            return ()
        log.info("Adding simulated nights that the starting model has staged, so that it forgets less.")
        data = default_config(config.model.name).data
        data.update(
            inputs=",".join(self._network.inputs.kinds),
            cache_dir=config.data.cache_dir,
            keep_non_eeg=True,
            simulated=_REHEARSED_NIGHTS | {"subjects": people},
        )
        return read_dataset(data, Preprocessing(**config.preprocessing)).nights


def rehearsed_people(config: ConfigDict) -> int:
    """How many simulated people a fold without validation subjects also trains on."""
    return config.train.rehearsal if config.train.init and not config.data.reviewed_only else 0


def compare_with_start(
    nights: Sequence[LabelledNight], before: Sequence[Stages] = (), after: Sequence[Stages] = ()
) -> dict[str, Any]:
    """Takes the validation nights, and the stages that each of the two models gives them."""
    subjects = sorted({night.subject for night in nights})
    matrices = np.zeros((len(subjects), 2, len(STAGES), len(STAGES)), int)
    for night, *staged in zip(nights, before, after, strict=True):
        matrices[subjects.index(night.subject)] += [confusion_matrix(night.by_people, stages) for stages in staged]

    def kappas(pair: np.ndarray) -> np.ndarray:
        return np.array([agreement(confusion)["kappa"] for confusion in pair], float)

    enough, both = len(subjects) >= FEWEST_SUBJECTS, kappas(matrices.sum(0))
    return {
        "subjects": len(subjects),
        "epochs": int(matrices[:, 0].sum()),
        "simulated": any(night.simulated for night in nights),
        "kappas": both.tolist() if np.isfinite(both).all() else None,
        "gain_interval": over_subjects(matrices, lambda pair: np.diff(kappas(pair)))[0] if enough else None,
    }


def verdict(comparison: Mapping[str, Any]) -> str:
    """Puts the result of `compare_with_start` into words."""
    unchanged = "No step improved on the starting model, so the new model has its weights, and only a new readout. "
    opening = unchanged if comparison["unchanged"] else ""
    if comparison["epochs"] < FEWEST_EPOCHS or not comparison["kappas"]:
        return (
            f"{opening}There were too few human labels to tell whether the new model is better than the one that it "
            "began from. To find out, review nights of five people or more."
        )
    (before, after), interval, people = comparison["kappas"], comparison["gain_interval"], comparison["subjects"]
    if not interval:
        doubt = "That is too few subjects to rule out chance."
    else:
        outcome = "better" if interval[0] > 0 else "worse" if interval[1] < 0 else "not shown to be better"
        doubt = f"The change has a 95% interval of {interval[0]:+.3f} to {interval[1]:+.3f}, so it is {outcome}."
    subjects = f"{people} {'simulated ' * comparison['simulated']}subject{'s' * (people > 1)}"
    return (
        f"{opening}On {comparison['epochs']:,} epochs that it was not trained on, from {subjects}, the new model has a "
        f"kappa of {after:.3f}, and the one that it began from has {before:.3f}. {doubt} These epochs also chose the "
        "checkpoint, which favours the new model a little."
    )
