"""The brief waves that scorers look for, based on the AASM manual's descriptions. Amplitudes are in µV."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.signal import sawtooth

from sleepfc_jax.simulator.person import Person
from sleepfc_jax.simulator.rhythms import muscle_spectrum
from sleepfc_jax.simulator.state import State

Wave = NDArray[np.float64]


@dataclass(frozen=True)
class Event:
    shape: Callable[[Generator, Person, Wave], Wave]
    seconds: tuple[float, float]
    per_minute: tuple[float, ...]
    """The rate in W, N1, N2, N3 and REM."""
    clustering: float


def _spindle(rng: Generator, person: Person, t: Wave) -> Wave:
    """A burst of 11 to 16 Hz that lasts at least half a second. It grows, fades and slows a little."""
    cycles = rng.normal(person.spindle_hz + 0.2, 0.45) * t - 0.2 * t**2 + rng.random()
    return rng.lognormal(2.75, 0.3) * person.spindles * np.hanning(len(t)) * np.sin(2 * np.pi * cycles)


def _k_complex(rng: Generator, person: Person, t: Wave) -> Wave:
    """A sharp negative wave and then a slower positive one."""
    shape = 0.2 * _bump(t, 0.12, 0.05) - _bump(t, 0.3, 0.08) + rng.uniform(0.4, 0.8) * _bump(t, 0.58, 0.13)
    return rng.lognormal(4.2, 0.3) * person.slow_waves * shape


def _vertex_wave(rng: Generator, person: Person, t: Wave) -> Wave:
    shape = 0.35 * _bump(t, 0.7, 0.12) + 0.2 * _bump(t, 0.25, 0.1) - _bump(t, 0.45, 0.08)
    return rng.lognormal(3.6, 0.3) * (1 - 0.5 * person.frontal) * shape


def _sawtooth_waves(rng: Generator, person: Person, t: Wave) -> Wave:
    teeth = sawtooth(2 * np.pi * rng.uniform(2, 5) * t, width=0.7)
    return rng.lognormal(2.9, 0.3) * np.sqrt(np.hanning(len(t))) * teeth


def _eye_movement(rng: Generator, person: Person, t: Wave) -> Wave:
    """A step that rises within a tenth of a second and then decays, as it does in an AC-coupled amplifier."""
    step = (1 - np.exp(-((t / 0.07) ** 2))) * np.exp(-t / rng.uniform(0.25, 0.6))
    return rng.choice((-1, 1)) * rng.lognormal(3.7, 0.45) * person.eyes * step


def _blink(rng: Generator, person: Person, t: Wave) -> Wave:
    return rng.lognormal(4.5, 0.35) * person.eyes * (_bump(t, 0.25, 0.08) - 0.25 * _bump(t, 0.55, 0.17))


def _twitch(rng: Generator, person: Person, t: Wave) -> Wave:
    spectrum = np.sqrt(muscle_spectrum(np.fft.rfftfreq(len(t), t[1]), 18))
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(len(t))) * spectrum, len(t))
    return rng.lognormal(2.1, 0.7) * np.sqrt(person.muscle * np.hanning(len(t))) * noise


def _body_movement(rng: Generator, person: Person, t: Wave) -> Wave:
    """A cable movement artefact, at least as large as slow waves, with added muscle activity."""
    knots = rng.standard_normal(int(t[-1] * rng.uniform(1.5, 6)) + 2)
    swings = np.interp(t, np.linspace(0, t[-1], len(knots)), knots) * np.hanning(len(t))
    return rng.lognormal(3.9, 0.8) * swings + 2.5 * _twitch(rng, person, t)


def _bump(t: Wave, centre: float, width: float) -> Wave:
    """A Gaussian curve whose centre and width are fractions of the event's length."""
    return np.exp(-0.5 * ((t / t[-1] - centre) / width) ** 2)


_EVENTS = (
    Event(_spindle, (0.8, 2.2), (0, 0, 3.5, 3, 0), 0.4),
    Event(_k_complex, (1.0, 2.0), (0, 0.05, 1.3, 2.5, 0), 0.4),
    Event(_vertex_wave, (0.3, 0.6), (0, 0.6, 0.5, 0.2, 0.1), 0.5),
    Event(_sawtooth_waves, (1.5, 4), (0, 0.05, 0, 0, 0.6), 0.8),
    Event(_eye_movement, (1.5, 2.5), (5, 0.2, 0, 0, 3), 1.2),
    Event(_blink, (0.6, 1.1), (3, 0, 0, 0, 0), 1.4),
    Event(_twitch, (0.3, 3), (1.5, 0.25, 0.04, 0.01, 0.15), 0.9),
    Event(_body_movement, (2, 14), (0.4, 0, 0, 0, 0), 0.9),
)


def add_waves(rng: Generator, person: Person, state: State, eeg: Wave, rate_hz: int) -> None:
    for event in _EVENTS:
        per_second = state.mix(event.per_minute, person=0.7) * state.wander(event.clustering, 40) / 60
        for second in np.flatnonzero(rng.random(len(state)) < per_second):
            wave = event.shape(rng, person, np.arange(0, rng.uniform(*event.seconds), 1 / rate_hz))
            start = second * rate_hz + rng.integers(rate_hz)
            eeg[start : start + len(wave)] += wave[: len(eeg) - start]
