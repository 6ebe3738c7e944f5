"""Windows of consecutive epochs. They are indexed and cut on demand, and never span two nights."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.data.epochs import Epochs, epoch_shape
from sleepfc_jax.data.labelled_night import LabelledNight
from sleepfc_jax.formats.recordings.inputs import Inputs
from sleepfc_jax.formats.recordings.recording import Floats
from sleepfc_jax.stages import UNSCORED, Stages

Place = tuple[Epochs, int]
"""The position of a window: its night and its `stop`."""


class Picks(NamedTuple):
    """The positions of many windows, with each night given by its number in a list."""

    night: NDArray[np.integer]
    stop: NDArray[np.integer]


@dataclass(frozen=True)
class Window:
    """The length and label mode of a model's windows. A window's `stop` is the index after its last epoch."""

    epochs: int
    labels: Literal["last", "all", "neighbours"]
    """Which epochs the model stages: the last, all, or the last with the one before and the one after."""
    channels: int = 1

    @classmethod
    def of(cls, settings: Any) -> "Window":
        """Takes a config, or an exported model's settings."""
        return cls(**settings["window"], channels=len(Inputs.parse(settings.get("data", {}).get("inputs", "")).kinds))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one window, as the network receives it."""
        return self.epochs, *epoch_shape(self.channels)

    def zeros(self, *batch: int) -> Floats:
        return np.zeros((*batch, *self.shape), np.float32)

    @property
    def labelled(self) -> int:
        return {"last": 1, "all": self.epochs, "neighbours": 3}[self.labels]

    @property
    def votes(self) -> int:
        """The number of separate predictions that `merge` returns for each epoch and head."""
        return 3 if self.labels == "neighbours" else 1

    @property
    def span(self) -> int:
        """The number of epochs at the end of the window that it stages, not counting neighbours."""
        return self.labelled // self.votes

    @property
    def targets(self) -> NDArray[np.intp]:
        """The epochs that the model labels, relative to the window's `stop`."""
        return np.arange(-self.labelled, 0) + self.votes // 2

    def cut(self, places: Sequence[Place], out: Floats | None = None) -> Floats:
        """Returns the windows' signal, each with the window's `shape`. Time before a recording is filled with zeros."""
        windows = self.zeros(len(places)) if out is None else out
        for i, (night, stop) in enumerate(places):
            new = self.epochs
            # What a window shares with the one before it is copied, because reading it may mean filtering it.
            if i and places[i - 1][0] is night and 0 < stop - places[i - 1][1] < new:
                new = stop - places[i - 1][1]
                windows[i, :-new] = windows[i - 1, new:]
            night.read_into(windows[i, -new:], stop)
        return windows

    def covering(self, epochs: int) -> list[int]:
        """Returns the stops of windows that together stage a whole night.

        Windows that stage several epochs overlap by half.
        """
        return [*range(self.span, epochs, max(1, self.span // 2)), epochs]

    def picks(self, nights: Sequence[Epochs]) -> Picks:
        """The windows that cover the nights, in order."""
        stops = [self.covering(len(night)) for night in nights]
        return Picks(np.repeat(np.arange(len(nights)), list(map(len, stops))), np.concatenate(stops))

    def batches(self, nights: Sequence[Epochs], size: int) -> list[list[Place]]:
        """Returns batches of the windows that cover the nights, in order. The last batch may be smaller."""
        places = [(night, stop) for night in nights for stop in self.covering(len(night))]
        return [places[start : start + size] for start in range(0, len(places), size)]

    def merge(self, nights: Sequence[Epochs], outputs: Iterable[Floats]) -> list[Floats]:
        """Combines the model's outputs for `batches` into one (epochs, heads, stages) array per night."""
        ends = np.cumsum([len(self.covering(len(night))) for night in nights])
        by_night = np.split(np.concatenate(list(outputs)), ends)[:-1]
        if self.labels == "neighbours":
            return [_gather_votes(own) for own in by_night]
        return [self._average(own, len(night)) for own, night in zip(by_night, nights, strict=True)]

    def _average(self, outputs: Floats, epochs: int) -> Floats:
        staged = np.array(self.covering(epochs))[:, None] + self.targets
        inside, width = staged >= 0, outputs[0, 0].size
        total = np.zeros(epochs * width, np.float32)  # flat, because only then is `add.at` fast
        np.add.at(total, (staged[inside, None] * width + np.arange(width)).ravel(), outputs[inside].ravel())
        count = np.bincount(staged[inside]).astype(np.float32)
        mean: Floats = np.divide(total.reshape(epochs, *outputs.shape[2:]), count[:, None, None])
        return mean


def _gather_votes(outputs: Floats) -> Floats:
    """Collects the predictions for each epoch from the previous window, its own window and the next window.

    At the ends of the night, the missing prediction is filled with zeros.
    """
    padded = np.pad(outputs, ((1, 1), (0, 0), (0, 0), (0, 0)))
    return np.concatenate([padded[:-2, 2], padded[1:-1, 1], padded[2:, 0]], axis=1)


class TrainingWindows:
    """Shuffled passes over every labelled window of every lead. A batch depends only on the seed and its step."""

    def __init__(
        self,
        nights: Sequence[LabelledNight],
        window: Window,
        batch_size: int,
        *,
        oversample_human_labels: str = "round_up",
        augment: Callable[[Epochs, Stages], Epochs] | None = None,
    ) -> None:
        """Every other window is cut from what `augment` makes of its night."""
        nights = [lead for night in nights for lead in night.leads]
        self.signals = [night.signal for night in nights]
        if augment:
            self.signals += [augment(night.signal, night.stages) for night in nights]
        self._window, self._batch_size = window, batch_size
        outside = np.full(window.labelled, UNSCORED, np.int8)
        self._stages = np.concatenate([*(part for night in nights for part in (outside, night.stages)), outside])
        self._starts = np.cumsum([len(outside) + len(night) for night in nights]) - list(map(len, nights))
        stops = [self._stops(night.stages) for night in nights]
        human = [self._stops(night.by_people) for night in nights]
        repeats = _repeats(sum(map(len, human)), sum(map(len, stops)), oversample_human_labels)
        stops = [np.r_[every, np.tile(theirs, repeats)] for every, theirs in zip(stops, human, strict=True)]
        self._night = np.repeat(np.arange(len(nights), dtype=np.int32), [len(each) for each in stops])
        self._stop = np.concatenate(stops, dtype=np.int32)
        self._shuffled: tuple[list[int], NDArray[np.int64]] = [], np.arange(0)

    @property
    def steps_per_pass(self) -> int:
        """The number of batches in one pass over the training data."""
        return -(-len(self._stop) // (self._batch_size * self._window.span))

    def batches(self, seed: Sequence[int], steps: range) -> tuple[Picks, Stages]:
        """Returns these steps' windows in `signals`, and their labels as (windows, labelled)."""
        positions = np.arange(int(steps.start) * self._batch_size, int(steps.stop) * self._batch_size)
        passes, places = np.divmod(positions, len(self._stop))
        picks = np.concatenate([self._order(seed, n)[places[passes == n]] for n in range(passes[0], passes[-1] + 1)])
        night, stop, nights = self._night[picks], self._stop[picks], len(self._starts)
        labels = self._stages[(self._starts[night] + stop)[:, None] + self._window.targets]
        return Picks(night + positions % (len(self.signals) // nights) * nights, stop), labels

    def _order(self, seed: Sequence[int], number: int) -> NDArray[np.int64]:
        if self._shuffled[0] != (key := [*seed, number]):
            self._shuffled = key, np.random.default_rng(key).permutation(len(self._stop))
        return self._shuffled[1]

    def _stops(self, stages: Stages) -> NDArray[np.int64]:
        stops = np.arange(min(self._window.span, len(stages)), len(stages) + 1)
        scored_before = np.concatenate([[0], np.cumsum(stages != UNSCORED)])
        return stops[scored_before[stops] > scored_before[np.maximum(0, stops - self._window.span)]]


def _repeats(human: int, total: int, rounding: str) -> int:
    """How many more times each window with a person's label must be taken, for those to be half of all."""
    if not human or rounding == "off":
        return 0
    return max(0, (math.ceil if rounding == "round_up" else math.floor)(total / human) - 2)
