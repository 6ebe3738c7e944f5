"""Stages a night while it is being recorded.

Each new epoch goes through `score`'s own steps, as the end of a short night: an even sample of the epochs so far, which
stands for the night's scale, faults and spectrum, and then the latest epochs. That night's length is bounded.
"""

import dataclasses
import math
from collections import deque
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sleepfc_jax.data.epochs import Epochs
from sleepfc_jax.errors import InputError
from sleepfc_jax.evaluator.adaptation import night_powers
from sleepfc_jax.evaluator.layers import Array
from sleepfc_jax.formats.recordings.recording import (
    Floats,
    Recording,
    check_signal,
    check_unit,
    exact_rate,
    in_microvolts,
)
from sleepfc_jax.preprocessing.other_inputs import STEADY_EPOCHS, OtherInput, prepare_input
from sleepfc_jax.preprocessing.pipeline import Prepared, preprocess
from sleepfc_jax.scoring.ensemble import Ensemble, TrainedNetwork, mean_probabilities
from sleepfc_jax.stages import EPOCH_S, STAGES, UNUSABLE, stage_names
from sleepfc_jax.system.parallel import one_blas_thread

_SAMPLED_EPOCHS = 40
_LEAST_RECENT = 22
"""The slowest tests for a loose electrode need 20 epochs."""
_WARM_EPOCHS = 20
_MOST_REPEATS = 6
"""A sampled epoch stands for several, and the adaptation trusts a night more the more epochs it has."""


class LiveEpoch(NamedTuple):
    """One epoch of a stream.

    Attributes:
        epoch: Its number, counted from 0.
        stage: "W", "N1", "N2", "N3", "REM", or "?" if it has no EEG.
        probabilities: Five numbers, in the order of `STAGES`. They are NaN if the stage is "?".
        flag: "", or a flag as in `ScoredNight.flags`.
        warming_up: Whether the stream has had less than ten minutes of EEG. The stages are then less reliable.
        missing: The kinds of the model's other inputs that are dead in it. A model that was trained without channel
            dropout then gives the stage "?".
    """

    epoch: int
    stage: str
    probabilities: NDArray[np.float32]
    flag: str
    warming_up: bool
    missing: tuple[str, ...] = ()


@dataclasses.dataclass
class _Kept:
    number: int
    samples: Floats
    """(channels, samples)"""
    votes: Array
    """(networks, stages): what each network last made of it, before the last steps of adapting."""
    probabilities: Array


class Stream:
    """Takes a night's samples as they arrive. `Model.stream` returns one.

    Example:
        >>> stream = sleepfc_jax.load_model().stream(rate_hz=256)
        >>> for epoch in stream.push([12.5, 14.0, 9.5]):
        ...     print(epoch.epoch, epoch.stage)
    """

    def __init__(self, ensemble: Ensemble, rate_hz: float, unit: str | None) -> None:
        check_unit(unit)
        self._per_epoch = exact_rate(rate_hz) * EPOCH_S
        check_signal("the stream", math.ceil(self._per_epoch), self._per_epoch / EPOCH_S)
        self._ensemble, self._unit, self._length = ensemble, unit or "uV", int(self._per_epoch)
        self._most_recent = max(_LEAST_RECENT, *(network.window.epochs + 2 for network in ensemble.networks))
        self._sampled: list[_Kept] = []
        self._recent: deque[_Kept] = deque()
        self._inputs = ensemble.array_inputs
        self._partial = np.empty((self._length, len(self._inputs.kinds)), np.float32)
        self._received = self._epochs = self._with_eeg = 0

    def push(self, samples: ArrayLike) -> list[LiveEpoch]:
        """Takes any number of new samples, and returns the epochs that they complete. A lost sample is NaN."""
        new, staged = self._checked(samples), list[LiveEpoch]()
        first, self._received = self._received, self._received + len(new)
        while True:
            # If an epoch is no whole number of samples, one is skipped now and then, so that the epochs don't drift.
            start = int(self._epochs * self._per_epoch)
            part = new[max(0, start - first) : max(0, start + self._length - first)]
            self._partial[max(0, first - start) :][: len(part)] = part
            if self._received < start + self._length:
                return staged
            with one_blas_thread():
                staged.append(self._stage(self._partial.T.copy()))
            self._epochs += 1

    def _checked(self, samples: ArrayLike) -> Floats:
        kinds = self._inputs.kinds
        remedy = f"Give (samples, {len(kinds)}) for {','.join(kinds)}, with NaN for a channel that you lack."
        remedy = remedy if self._inputs.others else "Give one channel, as in samples[:, 0]."
        try:
            new = in_microvolts(samples, self._unit)
        except (TypeError, ValueError) as error:
            raise InputError("samples", "they are not an array of numbers", remedy) from error
        fits = new.ndim < 3 and new.shape[-1:] == (len(kinds),) if self._inputs.others else np.squeeze(new).ndim < 2
        if new.size and not fits:
            raise InputError("samples", f"their shape is {new.shape}", remedy)
        return new.reshape(-1, len(kinds))

    def _stage(self, samples: Floats) -> LiveEpoch:
        ensemble, unstaged = self._ensemble, np.full((len(self._ensemble.networks), len(STAGES)), np.nan, np.float32)
        self._recent.append(newest := _Kept(self._epochs, samples, unstaged, unstaged[0].copy()))
        kept = [*self._sampled, *self._recent]
        joined, rate_hz = np.concatenate([each.samples for each in kept], axis=1), Fraction(self._length, EPOCH_S)
        channels = [Recording("the stream", "", each, rate_hz) for each in joined]
        lead, kinds = channels.pop(self._inputs.position), [each.kind for each in self._inputs.others]
        prepared = {settings: preprocess(lead, settings) for settings in ensemble.preprocessings}
        steady = len(kept) if self._epochs >= STEADY_EPOCHS else STEADY_EPOCHS  # the kept epochs then span an hour
        others = {
            settings: [
                prepare_input(*each, settings, slice(None), eeg_uv=night.amplitude_uv, steady_epochs=steady)
                for each in zip(channels, kinds, strict=True)
            ]
            for settings, night in prepared.items()
        }
        flags = prepared[first := ensemble.preprocessings[0]].flags
        missing = tuple(kind for kind, own in zip(kinds, others[first], strict=True) if own.dead[-1])
        if flags[-1] not in UNUSABLE and not (
            missing and any(not own.inputs.may_be_missing for own in ensemble.networks)
        ):
            self._with_eeg += 1
            votes = [
                self._vote(i, own, prepared[own.preprocessing], others[own.preprocessing], kept)
                for i, own in enumerate(ensemble.networks)
            ]
            newest.probabilities = mean_probabilities(votes)[0]
        [stage] = stage_names(ensemble.stages(np.array([each.probabilities for each in self._recent]))[-1:])
        if len(self._recent) == self._most_recent:
            oldest = self._recent.popleft()
            if flags[len(self._sampled)] not in UNUSABLE:  # a fault may show only some epochs after it began
                self._sample(oldest)
        return LiveEpoch(
            self._epochs, stage, newest.probabilities.copy(), str(flags[-1]), self._with_eeg < _WARM_EPOCHS, missing
        )

    def _vote(
        self, number: int, network: TrainedNetwork, night: Prepared, others: Sequence[OtherInput], kept: Sequence[_Kept]
    ) -> Array:
        """Returns (1, stages). The network reads one window, and the epochs before that keep their votes."""
        rows, adaptation, change = np.flatnonzero(~np.isin(night.flags, UNUSABLE)), network.readout.adaptation, None
        earlier = np.array([each.votes[number] for each in kept])
        known = rows[~np.isnan(earlier[rows, 0])]
        stands_for = round((self._with_eeg - len(self._recent)) / _SAMPLED_EPOCHS)
        known = np.repeat(known, np.where(known < len(self._sampled), np.clip(stands_for, 1, _MOST_REPEATS), 1))
        if adaptation:
            powers = night_powers(night.epochs)
            change = adaptation.change(powers[known], earlier[known]) if known.size else None
        # The latest epochs get new votes, which gain from their later context. A neighbour's vote needs two windows.
        window = network.window
        latest = rows[-max(window.span // 2, 1 + window.votes // 2) :]
        # A model that labels a whole window was never trained on a part of one, so a short night is mirrored.
        rows = np.pad(rows, (max(0, window.span - len(rows)), 0), "symmetric")
        beside = tuple(other.epochs for other in others if network.inputs.others)
        logits = network.logits(
            Epochs(night.epochs, rows, len(rows) - len(latest), None, change, beside, network.inputs.position)
        )
        for row, vote in zip(latest, network.readout.probabilities(logits), strict=True):
            earlier[row] = kept[row].votes[number] = vote
        if not adaptation:
            return earlier[-1:]
        known = np.append(known, len(kept) - 1)
        return adaptation.refined(powers[known], earlier[known])[-1:]

    def _sample(self, epoch: _Kept) -> None:
        """Keeps the sample even, by dropping the epoch whose neighbours are nearest to each other."""
        self._sampled.append(epoch)
        if len(self._sampled) > _SAMPLED_EPOCHS:
            numbers = np.array([each.number for each in self._sampled])
            del self._sampled[1 + int(np.argmin(numbers[2:] - numbers[:-2]))]
