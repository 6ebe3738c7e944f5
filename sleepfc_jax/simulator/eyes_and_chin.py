"""Simulates the EOG and the chin EMG of a night whose EEG is finished. Amplitudes are in µV.

Each tuple gives the levels for W, N1, N2, N3 and REM.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import signal as dsp
from scipy.ndimage import gaussian_filter1d

from sleepfc_jax.simulator.amplifier import heartbeats
from sleepfc_jax.simulator.rhythms import muscle_spectrum, noise
from sleepfc_jax.simulator.state import Person, Series, State
from sleepfc_jax.simulator.waves import Added, Wave, eye_movement
from sleepfc_jax.stages import REM, STAGES

_SLOW_EYE_MOVEMENTS = (8, 20, 2, 1, 3)
_TONE = (7, 4.6, 3.6, 3.3, 1.2)
_WITHOUT_ATONIA = 0.1
"""The share of people whose chin keeps most of its tone in REM."""


class Sleeper(NamedTuple):
    """What the other channels share with the EEG."""

    person: Person
    state: State
    brain: Wave
    """The EEG before the amplifier."""
    events: Sequence[Added]
    rate_hz: int


def eog(rng: Generator, sleeper: Sleeper) -> list[Wave]:
    """Returns the left and the right lead. Eye movements have opposite signs in them, and the EEG has the same."""
    person, state, brain, events, rate_hz = sleeper
    hz, gaze = np.fft.rfftfreq(2 * rate_hz, 1 / rate_hz).astype(float), np.zeros(len(brain))
    for origin, start, wave in events:
        if origin == "eyes":
            gaze[start : start + len(wave)] += 2 * wave / person.eyes
    # Movements to the side hardly reach the EEG, so it has only some of them.
    per_minute = (
        (4 * (state.with_arousals == REM) + 6 * state.eyes_open) * state.wander(1.2, 30) * rng.lognormal(0, 0.5)
    )
    for second in np.flatnonzero(rng.random(len(state)) < per_minute / 60):
        part = gaze[second * rate_hz + rng.integers(rate_hz) :][: 2 * rate_hz]
        part += 2 * eye_movement(rng, person, np.arange(len(part)) / rate_hz) / person.eyes
    rolling = state.mix(_SLOW_EYE_MOVEMENTS, person=0.5) * state.wander(0.5, 25)
    slow = dsp.sosfiltfilt(
        dsp.butter(2, (0.15, 0.5), "bandpass", fs=rate_hz, output="sos"), rng.standard_normal(len(brain))
    )
    gaze = (gaze + _at(rolling, rate_hz) * slow / slow.std()) * rng.lognormal(0, 0.3)
    leak = dsp.sosfiltfilt(dsp.butter(1, 12, fs=rate_hz, output="sos"), brain) * rng.uniform(0.3, 0.65)
    background = np.outer(state.wander(0.2, 300) ** 2, 14 * rng.lognormal(0, 0.5) / (0.3 + hz**1.7))
    muscles = np.outer(state.mix((2.5, 1, 0.7, 0.6, 0.4), person=0.4) ** 2, muscle_spectrum(hz, 20) / 25)
    coupling = dsp.butter(1, rng.uniform(0.1, 0.3), "highpass", fs=rate_hz, output="sos")
    leads = (
        sign * rng.lognormal(0, 0.15) * gaze + leak + noise(rng, background + muscles, rate_hz) for sign in (1, -1)
    )
    return [dsp.sosfilt(coupling, lead) for lead in leads]


def emg(rng: Generator, sleeper: Sleeper, rate_hz: int) -> Wave:
    """The tone falls with sleep and is lowest in REM. It also changes with each posture, whatever the stage."""
    person, state, brain, events, eeg_rate_hz = sleeper
    levels = np.log(_TONE) + rng.normal(0, 0.22, len(STAGES))
    if rng.random() < _WITHOUT_ATONIA:
        levels[REM] += rng.uniform(0.5, 1)
    # Atonia sets in over half a minute, and an arousal ends it at once.
    settled = gaussian_filter1d(levels[state.scored], 12)
    tone = np.exp(np.where(state.with_arousals == state.scored, settled, levels[state.with_arousals]))
    postures = np.cumsum(rng.random(len(state)) < 1 / 2400 + (state.active > 0.5) / 200)
    tone *= rng.lognormal(0, 0.28, postures[-1] + 1)[postures] * state.wander(0.2, 300) * state.wander(0.12, 6)
    tone *= np.sqrt(person.muscle) * (1 + state.active * state.wander(0.7, 3))
    amplitude = _at(tone, rate_hz)

    def add_burst(start_s: float, seconds: float, size: float) -> None:
        part = amplitude[int(start_s * rate_hz) :][: int(seconds * rate_hz)]
        part += size * np.hanning(len(part))

    for origin, start, wave in events:
        if origin == "muscle":
            add_burst(start / eeg_rate_hz, len(wave) / eeg_rate_hz, rng.lognormal(3, 0.6))
    twitches = (state.scored == REM) * state.wander(1, 40) * rng.lognormal(0, 0.6) / 60
    for second in np.flatnonzero(rng.random(len(state)) < twitches):
        add_burst(second + rng.random(), rng.uniform(0.1, 0.5), rng.lognormal(2.4, 0.6))

    t, band = np.arange(len(amplitude)) / rate_hz, (min(20, rate_hz / 5), min(120, 0.47 * rate_hz))
    fibres = dsp.sosfilt(dsp.butter(2, band, "bandpass", fs=rate_hz, output="sos"), rng.standard_normal(len(t)))
    chin = amplitude * fibres / fibres.std() + rng.lognormal(-0.2, 0.5) * rng.standard_normal(len(t))
    chin += rng.uniform(0.02, 0.15) * dsp.resample_poly(brain, rate_hz, eeg_rate_hz)
    if rng.random() < 0.5:
        chin += rng.lognormal(1.8, 0.7) * heartbeats(rng, _at(state.wander(0.04, 10), rate_hz), rate_hz)
    if rng.random() < 0.4 and (mains_hz := rng.choice((50, 60))) < rate_hz / 2:
        chin += rng.lognormal(0.7, 0.8) * np.sin(2 * np.pi * mains_hz * t)
    return np.asarray(chin * rng.lognormal(0, 0.4))


def _at(series: Series, rate_hz: int) -> Wave:
    return np.interp(np.arange(len(series) * rate_hz) / rate_hz, np.arange(len(series)) + 0.5, series)
