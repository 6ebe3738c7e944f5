"""A cross-validation's nights as NumPy arrays, for training in another framework."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict
from numpy.typing import NDArray

from sleepfc_jax.data.dataset import dataset_for
from sleepfc_jax.data.epochs import Epochs
from sleepfc_jax.data.labelled_night import LabelledNight
from sleepfc_jax.stages import Stages


@dataclass(frozen=True, eq=False)
class NightArrays:
    """The epochs of one night that the config keeps.

    Attributes:
        recording: The night's name, as `predictions.csv` has it.
        subject: The person's name.
        epochs: Each epoch's number, counted from 0 at the start of the recording.
        stages: Each epoch's index in `sleepfc_jax.STAGES`, or -1 if it is unscored.
    """

    recording: str
    subject: str
    epochs: NDArray[np.int64] = field(repr=False)
    stages: Stages = field(repr=False)
    _source: Epochs = field(repr=False)

    @property
    def signal(self) -> NDArray[np.float32]:
        """The preprocessed signal at 100 Hz, as (epochs, 3000), or as (epochs, 3000, channels) for several inputs.

        It is read from the cache each time.
        """
        return self._source.with_every_input()


class FoldArrays(NamedTuple):
    """One fold's nights. Any extra leads are further nights of `train`."""

    train: list[NightArrays]
    validation: list[NightArrays]
    test: list[NightArrays]


def fold_arrays(config: ConfigDict) -> list[FoldArrays]:
    dataset = dataset_for(config)
    return [
        FoldArrays(
            [_arrays(lead, lead.stages) for night in dataset.of(split.train) for lead in night.leads],
            *([_arrays(night, night.truth) for night in dataset.of(part)] for part in (split.validation, split.test)),
        )
        for split in dataset.splits(config)
    ]


def _arrays(night: LabelledNight, stages: Stages) -> NightArrays:
    epochs = night.first + np.arange(len(night))
    return NightArrays(night.name, night.subject, epochs, stages.astype(np.int8), night.signal)
