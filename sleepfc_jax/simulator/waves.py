"""The brief waves that scorers look for, based on the AASM manual's descriptions. Amplitudes are in µV."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.signal import sawtooth

from sleepfc_jax.simulator.rhythms import muscle_spectrum
from sleepfc_jax.simulator.state import Person, State

Wave = NDArray[np.float64]


@dataclass(frozen=True)
class Event:
    shape: Callable[[Generator, Person, Wave], Wave]
    seconds: tuple[float, float]
    per_minute: tuple[float, ...]
    """The rate in W, N1, N2, N3 and REM."""
    clustering: float
    when_active: float = 0
    """The additional rate in active wake."""
    when_eyes_open: float = 0
    """The additional rate while the eyes are open, whether or not the sleeper moves."""
    on_waking: float = 0
    """The probability that an arousal or awakening begins with it."""
    is_slow: bool = True
    """Whether it follows the slow waves as sleep deepens, and not the faster rhythms."""
    origin: str = "brain"


class Added(NamedTuple):
    """An event as it is in the EEG. One from the `eyes` or a `muscle` is larger in their own channels."""

    origin: str
    start: int
    wave: Wave


def _spindle(rng: Generator, person: Person, t: Wave) -> Wave:
    """A burst of 11 to 16 Hz that lasts at least half a second. It grows, fades and slows a little."""
    cycles = rng.normal(person.spindle_hz + 0.2, 0.45) * t - 0.2 * t**2 + rng.random()
    return rng.lognormal(3, 0.35) * person.spindles * np.hanning(len(t)) * np.sin(2 * np.pi * cycles)


def _k_complex(rng: Generator, person: Person, t: Wave) -> Wave:
    """A sharp negative wave and then a slower positive one."""
    shape = 0.2 * _bump(t, 0.12, 0.05) - _bump(t, 0.3, 0.08) + rng.uniform(0.4, 0.8) * _bump(t, 0.58, 0.13)
    return rng.lognormal(4.3, 0.35) * person.slow_waves * shape


def _slow_wave_train(rng: Generator, person: Person, t: Wave) -> Wave:
    """A few large slow waves in a row, with sharp troughs. In N2 they fill too little of an epoch to make it N3."""
    phase = 2 * np.pi * np.cumsum(np.interp(t, np.linspace(0, t[-1], 5), rng.lognormal(-0.15, 0.35, 5))) * t[1]
    shape = np.sin(phase) + 0.2 * np.cos(2 * phase)
    return rng.lognormal(3.7, 0.3) * person.slow_waves * np.sqrt(np.hanning(len(t))) * shape


def _vertex_wave(rng: Generator, person: Person, t: Wave) -> Wave:
    shape = 0.35 * _bump(t, 0.7, 0.12) + 0.2 * _bump(t, 0.25, 0.1) - _bump(t, 0.45, 0.08)
    return rng.lognormal(3.6, 0.3) * (1 - 0.5 * abs(person.frontal)) * shape


def _sawtooth_waves(rng: Generator, person: Person, t: Wave) -> Wave:
    teeth = sawtooth(2 * np.pi * rng.uniform(2, 5) * t, width=0.7)
    return rng.lognormal(2.9, 0.3) * np.sqrt(np.hanning(len(t))) * teeth


def eye_movement(rng: Generator, person: Person, t: Wave) -> Wave:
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
    Event(_spindle, (0.8, 2.4), (0, 0.05, 3.5, 1.5, 0.08), 0.5, is_slow=False),
    Event(_k_complex, (1.1, 2.6), (0, 0.05, 1.2, 2, 0.02), 0.6),
    Event(_slow_wave_train, (2, 5), (0, 0, 0.35, 1.6, 0), 0.6),
    Event(_vertex_wave, (0.3, 0.6), (0, 0.6, 0.5, 0.2, 0.1), 0.5),
    Event(_sawtooth_waves, (1.5, 4), (0, 0.05, 0, 0, 0.6), 0.8),
    Event(eye_movement, (1.5, 2.5), (0.8, 0.2, 0, 0, 3), 1.2, when_eyes_open=9, origin="eyes"),
    Event(_blink, (0.6, 1.1), (0.3, 0, 0, 0, 0), 1.4, when_eyes_open=6, origin="eyes"),
    Event(_twitch, (0.3, 3), (0.9, 0.25, 0.04, 0.01, 0.15), 0.9, when_active=2.5, on_waking=0.3, origin="muscle"),
    Event(_body_movement, (2, 14), (0.2, 0.03, 0, 0, 0), 0.9, when_active=1, on_waking=0.25, origin="muscle"),
)


def add_waves(rng: Generator, person: Person, state: State, eeg: Wave, rate_hz: int) -> list[Added]:
    added = []
    for event in _EVENTS:
        per_minute, own = state.mix(event.per_minute, person=0.6, slow=event.is_slow), rng.lognormal(0, 0.7)
        per_minute += event.when_active * own * state.active + event.when_eyes_open * own * state.eyes_open
        per_second = per_minute * state.wander(event.clustering, 40) / 60
        per_second[state.awakenings] += event.on_waking
        for second in np.flatnonzero(rng.random(len(state)) < per_second):
            wave = event.shape(rng, person, np.arange(0, rng.uniform(*event.seconds), 1 / rate_hz))
            start = second * rate_hz + rng.integers(rate_hz)
            eeg[start : start + len(wave)] += wave[: len(eeg) - start]
            added.append(Added(event.origin, int(start), wave[: len(eeg) - start]))
    return added
