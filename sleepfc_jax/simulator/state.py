"""A sleeper's traits, and their state second by second. Stages only summarise it, so different ones can look alike."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from sleepfc_jax.stages import EPOCH_S, N1, N2, N3, REM, STAGES, Stages, W, runs

Series = NDArray[np.float64]
"""One value per second."""

_AROUSALS_PER_HOUR = np.array([0, 30, 10, 3, 10])


@dataclass(frozen=True)
class Person:
    age: float
    """0 for a young adult, 1 for an old one. Age flattens slow waves and spindles, and breaks up sleep."""
    fragmentation: float
    """0 for a sound sleeper, 1 for one with frequent arousals, as in sleep apnoea."""
    frontal: float
    """0 for a central lead, 1 for one on the forehead, and -1 for an occipital one.

    A lead further forward has more eye movements and slow waves, and less alpha.
    """
    alpha_hz: float
    alpha: float
    """This field, `spindles`, `slow_waves`, `eyes` and `muscle` are amplitudes relative to a typical adult."""
    spindle_hz: float
    spindles: float
    slow_waves: float
    eyes: float
    muscle: float

    @classmethod
    def draw(cls, rng: Generator) -> "Person":
        age, frontal = rng.random(), rng.beta(0.5, 1) if rng.random() < 0.85 else -rng.random()
        has_alpha = rng.random() > 0.15  # about one person in ten has no alpha, and as many have little
        return cls(
            age=age,
            fragmentation=rng.beta(0.8, 2),
            frontal=frontal,
            alpha_hz=np.clip(rng.normal(10.1 - 1.4 * age, 1), 7, 12),
            alpha=rng.lognormal(-0.1, 0.45) * (1 - 0.55 * frontal) * (1 if has_alpha else 0.15),
            spindle_hz=np.clip(rng.normal(13.6 - max(0, frontal), 0.8), 11.2, 15.5),
            spindles=rng.lognormal(-0.05, 0.42) * (1.15 - 0.5 * age) * (1 + 0.3 * min(0, frontal)),
            slow_waves=rng.lognormal(0, 0.2) * (1.2 - 0.4 * age) * (1 + 0.2 * frontal),
            eyes=rng.lognormal(0, 0.35) * max(0.1, 0.3 + 0.7 * frontal),
            muscle=rng.lognormal(0, 0.6),
        )


class State:
    def __init__(self, rng: Generator, person: Person, stages: Stages) -> None:
        self._rng, self._stages = rng, stages
        self.scored = scored = _by_second(rng, stages)
        self.with_arousals = seconds = _with_arousals(rng, person, scored)
        self.shares = self.slow_shares = _blend(rng, seconds, self.wander(1.2, 500))
        """(seconds, stages): how much the EEG resembles each stage, and how much its slow waves do."""
        self.depth = self.shares[:, N3] * around(seconds == N3) ** 2
        """0 up to the threshold for N3, and 1 in the middle of a long bout of it, where slow waves are largest."""
        self.awakenings = np.flatnonzero((seconds[:-1] != W) & (seconds[1:] == W))
        """The last second of sleep before each arousal or awakening."""
        # People lie still with closed eyes before they fall asleep. Some also do so for most of their time awake.
        restlessness = self.wander(1.5, 200) * rng.lognormal(-0.6, 1.3) * (1.05 - sleep_ahead(scored))
        self.active = self.eyes_open = self.when_awake(restlessness)
        """1 while the sleeper is awake and moving, and while their eyes are open. Both are 0 in sleep."""
        self.alpha_blocking = 0.75
        """The share of alpha's amplitude that is lost when the eyes open."""

    def __len__(self) -> int:
        return len(self._stages) * EPOCH_S

    def stages_of(self, eeg: NDArray[np.float64]) -> Stages:
        """Returns the hypnogram of the EEG that was simulated from this state."""
        return self._stages

    def mix(self, by_stage: tuple[float, ...], *, person: float = 0.0, slow: bool = False) -> Series:
        """Returns a level for each second, by blending the levels in `by_stage`.

        `person` is the spread of this sleeper's own levels around the typical ones.
        """
        levels = np.array(by_stage) * self._rng.lognormal(0, person, len(STAGES))
        return (self.slow_shares if slow else self.shares) @ levels

    def when_awake(self, urge: Series) -> Series:
        """Returns nearly 1 where the sleeper is awake and the urge is well over 1, and nearly 0 elsewhere."""
        return self.shares[:, W] * urge**3 / (1 + urge**3)

    def wander(self, spread: float, seconds: float) -> Series:
        """Returns a random factor near 1 that drifts on a time scale of `seconds`."""
        knots = self._rng.normal(0, spread, int(len(self) / seconds) + 2)
        return np.exp(np.interp(np.arange(len(self)) / seconds, np.arange(len(knots)), knots))


def _by_second(rng: Generator, stages: Stages) -> Stages:
    """Returns the stage of each second.

    An epoch is scored as the stage that fills most of it, so each change is moved by up to half an epoch.
    """
    seconds = np.repeat(stages, EPOCH_S)
    for start, _ in runs(stages)[1:]:
        edge, shift = start * EPOCH_S, rng.integers(-13, 14)
        seconds[min(edge, edge + shift) : max(edge, edge + shift)] = stages[start - 1] if shift > 0 else stages[start]
    return seconds


def _with_arousals(rng: Generator, person: Person, seconds: Stages) -> Stages:
    """Adds events that are too brief to change an epoch's stage: arousals in sleep, and dozing in wake."""
    marked = seconds.copy()
    rate = _AROUSALS_PER_HOUR[seconds] * (0.5 + 3 * person.fragmentation) / 3600
    for start in np.flatnonzero(rng.random(len(seconds)) < rate):
        marked[start : start + rng.integers(3, 13)] = W
    near_sleep = (seconds == W) & (uniform_filter1d((seconds != W).astype(float), 600) > 0.05)
    for start in np.flatnonzero(near_sleep & (rng.random(len(seconds)) < 1 / 90)):
        marked[start : start + rng.integers(3, 11)] = N1
    return marked


def sleep_ahead(seconds: Stages) -> Series:
    """Returns the share of the next four minutes that is sleep."""
    return uniform_filter1d((seconds != W).astype(float), 241, origin=-120)


def around(values: NDArray[np.bool_] | Series) -> Series:
    """Returns a weighted mean over the four minutes before and after each second."""
    return uniform_filter1d(uniform_filter1d(values.astype(float), 240, axis=0), 240, axis=0)


def _blend(rng: Generator, seconds: Stages, deepening: Series) -> NDArray[np.float64]:
    """Returns the share of each stage in each second. Sleep deepens over minutes, but waking is abrupt."""
    exact = np.eye(len(STAGES))[seconds]
    near = around(exact)
    shares = exact.copy()
    # N3 begins at a threshold, so the N2 around it is almost as deep.
    shares[:, N3] += exact[:, N2] * near[:, N3] * rng.uniform(0.6, 2)
    shares[:, N2] += exact[:, N3] * near[:, N2] * rng.uniform(0.1, 0.7)
    # N2 can also come close to N3 without reaching it.
    shares[:, N3] += exact[:, N2] * near[:, N2] * np.minimum(0.6, 0.06 * deepening)
    # Scorers differ in how many slow waves they require for N3, so some scorers' N3 is partly N2.
    shares[:, N2] += exact[:, N3] * rng.uniform(0, 0.2)
    shares[:, [N1, N2, REM]] += exact[:, [N1]] * near[:, [N1, N2, REM]] * rng.uniform(0.2, 0.8)
    shares[:, N1] += exact[:, N2] * (near[:, N1] + near[:, W]) * rng.uniform(0.3, 1.8)
    shares[:, N1] += exact[:, W] * (1 - near[:, W]) * rng.uniform(0, 0.8)  # wake near sleep is drowsy
    # N2 and REM run into each other: beta rises and spindles thin out before REM is scored.
    shares[:, REM] += exact[:, N2] * near[:, REM] * rng.uniform(0.2, 1.2)
    shares[:, N2] += exact[:, REM] * near[:, N2] * rng.uniform(0, 0.8)
    shares = gaussian_filter1d(np.maximum(shares, 0), 1, axis=0)
    return shares / shares.sum(1, keepdims=True)
