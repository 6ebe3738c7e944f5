"""What `data.simulated.varied` adds: the leads and states that make real nights harder to score than plain ones."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from sleepfc_jax.simulator.state import Person, Series, State, around, sleep_ahead
from sleepfc_jax.simulator.waves import Wave
from sleepfc_jax.stages import EPOCH_S, N2, N3, Stages, W

HEADBANDS = 0.1
"""The share of people whose lead is on the forehead."""
_SLOW_WAVE_HZ = (0.5, 2)


def wearing_a_headband(rng: Generator, person: Person) -> Person:
    """Both electrodes are on the forehead: near the eyes and the frontal muscle, and far from alpha's source."""
    return replace(
        person,
        frontal=1,
        alpha=person.alpha * rng.uniform(0.3, 0.7),
        spindle_hz=max(11.2, person.spindle_hz - rng.uniform(0, 1)),
        spindles=person.spindles * rng.uniform(0.5, 0.9),
        eyes=rng.lognormal(0.7, 0.45),
        muscle=person.muscle * rng.uniform(1, 2),
    )


class VariedState(State):
    """Sleep deepens gradually, and people may lie still with open eyes.

    In the plain state every rhythm changes where N3 begins, and wake has either alpha or much muscle. A model that
    relies on those two things fails on real nights.
    """

    def __init__(self, rng: Generator, person: Person, stages: Stages) -> None:
        super().__init__(rng, person, stages)
        self._deepening = self._gradual_depth()
        self.depth = self.shares[:, [N2, N3]].sum(1) * 2 * np.maximum(0, self._deepening - 0.7)
        # Beta, muscle and spindles settle to their levels of N3 before the slow waves have grown.
        self.slow_shares, self.shares = (self._deepened(self._deepening / lead) for lead in (1, rng.uniform(0.3, 1)))

        interest = self.wander(1.5, 200) * rng.lognormal(-0.3, 1.3) * (1.02 - sleep_ahead(self.scored))
        self.eyes_open = np.maximum(self.active, self.when_awake(interest * around(self.scored == W) ** 2))
        self.alpha_blocking = rng.uniform(0.6, 0.95)

    def stages_of(self, eeg: Wave) -> Stages:
        """Gives N3 to the epochs of N2 and N3 with the most slow waves, as a scorer would.

        The depth of sleep only says how many there are. Scorers differ in that, and in how far they look around.
        """
        rng, stages = self._rng, self._stages
        either = np.isin(stages, (N2, N3))
        count = np.sum(either & (self._deepening.reshape(-1, EPOCH_S).mean(1) > rng.normal(0.52, 0.08)))
        sizes = gaussian_filter1d(np.log(slow_wave_sizes(eeg.reshape(len(stages), -1))), rng.uniform(0.3, 1.2))
        rescored = np.where(either, N2, stages).astype(np.int8)
        rescored[np.argsort(np.where(either, -sizes, np.inf))[:count]] = N3
        return rescored

    def _gradual_depth(self) -> Series:
        """Returns 0 for light N2, and about 1 for deep N3. It builds up over minutes, and an arousal sets it back."""
        deep = (self.scored == N3).astype(float)
        ahead = uniform_filter1d(uniform_filter1d(deep, 401, origin=-200), 401, origin=-60)
        goals = np.minimum(1.25, 2.2 * np.maximum(ahead, 0.6 * deep))
        goals = np.maximum(goals, np.minimum(0.6, 0.13 * self.wander(0.8, 600))) * np.isin(self.with_arousals, (N2, N3))
        rise_s, depth, depths = self._rng.uniform(120, 480), 0.0, []
        for goal in goals.tolist():
            depth += (goal - depth) / (rise_s if goal > depth else 60 if goal else 15)
            depths.append(depth)
        return np.array(depths)

    def _deepened(self, depth: Series) -> Series:
        """Returns the shares, with those of N2 and N3 divided anew."""
        shares, deep = self.shares.copy(), np.minimum(1, depth)
        shares[:, [N2, N3]] = shares[:, [N2, N3]].sum(1, keepdims=True) * np.c_[1 - deep, deep]
        return shares


def slow_wave_sizes(epochs: Wave) -> Series:
    """Returns the amplitude that the slow waves exceed for a fifth of each epoch, which is the AASM's rule for N3."""
    low, high = (round(hz * EPOCH_S) for hz in _SLOW_WAVE_HZ)
    envelopes = np.abs(np.fft.ifft(np.fft.rfft(epochs, norm="forward")[:, low : high + 1], 256, norm="forward"))
    return 2 * np.percentile(envelopes, 80, axis=1)
