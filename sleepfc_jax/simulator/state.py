"""The sleeper's state, second by second. Stages only summarise this state, so different stages can look alike."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from sleepfc_jax.simulator.person import Person
from sleepfc_jax.stages import EPOCH_S, N1, N2, N3, REM, STAGES, Stages, W, runs

Series = NDArray[np.float64]
"""One value per second."""

_AROUSALS_PER_HOUR = np.array([0, 30, 10, 3, 10])


class State:
    def __init__(self, rng: Generator, person: Person, stages: Stages) -> None:
        self._rng = rng
        seconds = _with_arousals(rng, person, _by_second(rng, stages))
        self.shares = _blend(rng, seconds)
        """(seconds, stages): how much the EEG resembles each stage."""

    def __len__(self) -> int:
        return len(self.shares)

    def mix(self, by_stage: tuple[float, ...], *, person: float = 0.0) -> Series:
        """Returns a level for each second, by blending the levels in `by_stage`.

        `person` is the spread of this sleeper's own levels around the typical ones.
        """
        return self.shares @ (np.array(by_stage) * self._rng.lognormal(0, person, len(STAGES)))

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


def _blend(rng: Generator, seconds: Stages) -> NDArray[np.float64]:
    """Returns the share of each stage in each second. Sleep deepens over minutes, but waking is abrupt."""
    exact = np.eye(len(STAGES))[seconds]
    around = uniform_filter1d(uniform_filter1d(exact, 240, axis=0), 240, axis=0)
    shares = exact.copy()
    shares[:, [N2, N3]] += exact[:, [N2, N3]].sum(1, keepdims=True) * around[:, [N2, N3]] * rng.uniform(0.1, 1.1)
    # Scorers differ in how many slow waves they require for N3, so some scorers' N3 is partly N2.
    shares[:, N2] += exact[:, N3] * rng.uniform(0, 0.8)
    shares[:, [N1, N2, REM]] += exact[:, [N1]] * around[:, [N1, N2, REM]] * rng.uniform(0.2, 0.8)
    shares[:, N1] += exact[:, N2] * (around[:, N1] + around[:, W]) * rng.uniform(0.3, 1.2)
    shares = gaussian_filter1d(np.maximum(shares, 0), 1, axis=0)
    return shares / shares.sum(1, keepdims=True)
