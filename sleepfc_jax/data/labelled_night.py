"""A prepared night in the cache, with its labels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.data.epochs import SAMPLE, Epochs
from sleepfc_jax.formats.stored.run_folder import Predictions
from sleepfc_jax.preprocessing.quality import Fidelity
from sleepfc_jax.stages import EPOCH_SAMPLES, NO_EEG, UNSCORED, UNUSABLE, Stages, W

_EXCERPT_EPOCHS = 60


class CachedInput(NamedTuple):
    """A channel that the model reads beside the main lead."""

    channel: str | None = None
    """None if the night lacks it, or if it is dead throughout."""
    signal_file: Path | None = None
    digest: str = ""


@dataclass(frozen=True, eq=False)
class LabelledNight:
    """The kept epochs of a recording."""

    name: str
    subject: str
    channel: str
    simulated: bool
    digest: str
    """A hash of the raw signal. It does not depend on the file's location or on preprocessing."""
    stages: Stages
    signal_file: Path
    first: int = 0
    """The epoch of the recording at which the kept part starts."""
    lead_in: int = 0
    """How many epochs before the kept part may serve as context."""
    hypnogram_shift: float | None = None
    """The shift that the user has given to its hypnogram, in seconds."""
    model_labelled: bool = False
    warnings: tuple[str, ...] = ()
    dataset: str = ""
    """The name of its dataset, if it is from a pool. Its own name and its subject's then start with `DATASET/`."""
    extra_leads: tuple["LabelledNight", ...] = ()
    """The same night on other leads. They are only trained on, so that every result counts a night once."""
    checked: Stages | None = None
    """If a model gave some of the stages, these are the others."""
    partly_reviewed: bool = False
    amplitude_uv: float | None = None
    """The size of its EEG before any scaling. A night with no signal has none."""
    fidelity: Fidelity = field(default_factory=Fidelity)
    given_labels: bytes = b""
    """If epochs without EEG have been unscored, these are the `labels` from before. They don't depend on the lead."""
    has_eeg: bool = True
    flags: NDArray[np.str_] | None = None
    """One of `FLAGS` for each kept epoch. Without them every epoch is staged, as in the papers' protocols."""
    others: tuple[CachedInput, ...] = ()
    position: int = 0
    """The main lead's place among the model's inputs."""

    @property
    def signal(self) -> Epochs:
        rows = np.arange(self.first - self.lead_in, self.first + len(self))
        return Epochs(
            self.signal_file,
            rows,
            self.lead_in,
            self.flags,
            others=tuple(other.signal_file for other in self.others),
            position=self.position,
        )

    @property
    def recorded_epochs(self) -> int:
        """Before trimming."""
        return self.signal_file.stat().st_size // (EPOCH_SAMPLES * SAMPLE.itemsize)

    @property
    def labels(self) -> bytes:
        """What a fingerprint takes of the night's stages."""
        return self.given_labels or self.stages.tobytes() + (b"" if self.checked is None else self.checked.tobytes())

    def flagged(self, flags: NDArray[np.str_]) -> "LabelledNight":
        """Unscores the epochs that have no EEG. If no scored epoch would be left, it only records that."""
        lost, unscored = flags == NO_EEG, self.stages == UNSCORED
        night = self if np.all(np.isin(flags, UNUSABLE) | unscored) else replace(self, flags=flags)
        if not lost.any():
            return night
        if np.all(lost | unscored):
            return replace(self, has_eeg=False)
        checked = None if self.checked is None else np.where(lost, UNSCORED, self.checked)
        return replace(night, stages=np.where(lost, UNSCORED, self.stages), checked=checked, given_labels=self.labels)

    @property
    def truth(self) -> Stages:
        """The stages that a model is judged against."""
        return self.stages if self.checked is None else self.checked

    @property
    def by_people(self) -> Stages:
        """The stages that a person has given or accepted."""
        return np.full_like(self.stages, UNSCORED) if self.model_labelled else self.truth

    @property
    def leads(self) -> tuple["LabelledNight", ...]:
        return self, *self.extra_leads

    def __len__(self) -> int:
        return len(self.stages)

    def excerpt(self, start: int, stop: int) -> "LabelledNight":
        by_epoch = {name: getattr(self, name) for name in ("stages", "checked", "flags")}
        cut = {name: values[start:stop] for name, values in by_epoch.items() if values is not None}
        return replace(self, first=self.first + start, lead_in=self.lead_in + start, **cut)

    def predictions(self, stages: Stages, probabilities: NDArray[np.float32], fold: int) -> Predictions:
        """Pairs a model's output for every epoch with the scorer's stages, where both have a stage."""
        scored = np.flatnonzero((self.truth != UNSCORED) & (stages != UNSCORED))
        columns = self.first + scored, self.truth[scored], stages[scored], probabilities[scored]
        return Predictions(fold, self.subject, self.name, *columns)


def excerpts(nights: Sequence[LabelledNight], most_epochs: int, window_epochs: int) -> Sequence[LabelledNight]:
    """Returns the nights, or a fixed sample of their labelled stretches if they have more epochs than this.

    People differ more than the hours of one night do, so half an hour from each of many says more than a few nights.
    """
    length = max(_EXCERPT_EPOCHS, 3 * window_epochs)
    if not 0 < most_epochs < sum(map(len, nights)):
        return nights
    places = [
        (night, start)
        for night in nights
        for start in np.unique(np.flatnonzero((night.truth != UNSCORED) & night.signal.usable) // length) * length
    ]
    chosen = sorted(np.random.default_rng(0).permutation(len(places))[: max(1, most_epochs // length)])
    return [
        night.excerpt(int(start), int(start) + length) for night, start in map(places.__getitem__, chosen)
    ] or nights


def by_dataset(nights: Iterable[LabelledNight]) -> dict[str, list[LabelledNight]]:
    groups: dict[str, list[LabelledNight]] = {}
    for night in nights:
        groups.setdefault(night.dataset, []).append(night)
    return groups


def amplitudes(nights: Iterable[LabelledNight]) -> dict[str, float | None]:
    return {night.name: night.amplitude_uv for night in nights}


def kept_epochs(stages: Stages, *, wake_margin: int | None, drop_last: int) -> slice:
    """Returns the slice from the first kept epoch to the last. Unscored epochs inside it stay as unlabelled context.

    `wake_margin` counts scored epochs only, because only that reproduces the published Sleep-EDF epoch counts.
    """
    scored = np.flatnonzero(stages[: max(0, len(stages) - drop_last)] != UNSCORED)
    asleep = np.flatnonzero(stages[scored] != W)
    if wake_margin is not None and asleep.size:
        scored = scored[max(0, asleep[0] - wake_margin) : asleep[-1] + wake_margin + 1]
    return slice(int(scored[0]), int(scored[-1]) + 1) if scored.size else slice(0, 0)
