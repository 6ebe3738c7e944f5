"""Simulates the ongoing EEG as noise whose spectrum follows the sleeper's state: a 1/f background plus rhythms.

Each tuple gives the levels for W, N1, N2, N3 and REM, in a typical adult's central lead.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from sleepfc_jax.simulator.person import Person
from sleepfc_jax.simulator.state import Series, State
from sleepfc_jax.stages import W

_BACKGROUND_AT_10_HZ = (1.7, 1.75, 2.15, 2.4, 1.4)  # µV²/Hz
_BACKGROUND_SLOPE = (1.35, 1.52, 1.7, 2.0, 1.56)
_ROLL_OFF_HZ = (36, 27, 22, 20, 26)
# Root mean square, in µV.
_SLOW_WAVES = (0, 0.8, 2.5, 17, 0.5)
_THETA = (1.6, 2.6, 2.6, 3.2, 2.5)
_ALPHA = (8, 1.6, 0.8, 0.8, 1.6)
_SIGMA = (0, 0.5, 1.8, 1.8, 0.4)
_BETA = (2.2, 1.5, 0.8, 0.4, 1.4)
_MUSCLE = (2.6, 0.9, 0.6, 0.5, 0.3)
_EYE_DRIFT = (14, 8, 1.5, 1.5, 4)


def ongoing_eeg(rng: Generator, person: Person, state: State, rate_hz: int) -> NDArray[np.float64]:
    hz = np.fft.rfftfreq(2 * rate_hz, 1 / rate_hz).astype(float)

    def peak(centre: float, width: float) -> NDArray[np.float64]:
        return np.exp(-0.5 * ((hz - centre) / width) ** 2)

    # When awake, people either lie still with closed eyes or are active. Activity blocks alpha and tenses muscles.
    active = state.shares[:, W] / (1 + (state.wander(1.5, 200) * rng.lognormal(0.5, 1)) ** 3)
    alpha = state.mix(_ALPHA, person=0.25) * person.alpha * (1 - 0.75 * active) * state.wander(0.3, 5)
    tone = state.mix(_MUSCLE, person=0.35) * person.muscle * state.wander(0.45, 400) * state.wander(0.15, 8)
    rhythms: list[tuple[Series, NDArray[np.float64]]] = [
        (
            state.mix(_SLOW_WAVES, person=0.12) * person.slow_waves * state.wander(0.3, 6) * state.wander(0.12, 400),
            peak(rng.uniform(0.3, 1), rng.uniform(0.3, 0.8)),
        ),
        (
            state.mix(_THETA, person=0.3) * rng.lognormal(0, 0.35) * state.wander(0.3, 6),
            peak(person.alpha_hz * rng.uniform(0.48, 0.7), rng.uniform(1, 1.8)),
        ),
        (alpha, peak(person.alpha_hz, rng.uniform(0.5, 1.5)) + rng.uniform(0, 0.05) * peak(2 * person.alpha_hz, 1.5)),
        # Some people keep a slower alpha through deep sleep.
        (
            state.mix((0, 0.5, 1.5, 2.5, 0.8), person=0.3) * rng.lognormal(0, 0.6) * state.wander(0.5, 3),
            peak(rng.uniform(8, 11.5), 1.1),
        ),
        (state.mix(_SIGMA, person=0.3) * person.spindles * state.wander(0.3, 25), peak(person.spindle_hz, 0.9)),
        (state.mix(_BETA, person=0.3) * rng.lognormal(0, 0.45) * state.wander(0.2, 10), peak(rng.uniform(14, 24), 4.5)),
        (np.hypot(tone * (1 + 1.5 * active), _snoring(rng, person, state)), muscle_spectrum(hz, rng.uniform(14, 30))),
        (state.mix(_EYE_DRIFT, person=0.6) * person.eyes * (1 + active) * state.wander(0.6, 15), peak(0.2, 0.45)),
    ]
    levels = np.stack([level**2 for level, _ in rhythms], axis=1)
    shapes = np.stack([shape / np.trapezoid(shape, hz) for _, shape in rhythms])
    # Real spectra are irregular, so each person gets smooth random peaks and dips that are the same in every stage.
    colour = np.exp(np.interp(np.sqrt(hz), np.linspace(0, 7, 12), rng.normal(0, 0.3, 12)))
    return _noise(rng, (_background(rng, state, hz) + levels @ shapes) * colour, rate_hz)


def _snoring(rng: Generator, person: Person, state: State) -> Series:
    """Returns the level of muscle activity from snoring. In some people it comes with each breath, for long periods."""
    breaths = np.sin(np.pi * np.arange(len(state)) / rng.uniform(3, 5)) ** 2
    size = rng.lognormal(0.6, 0.6)
    if rng.random() >= 0.15 + 0.6 * person.fragmentation:
        size = 0.0
    return size * state.mix((0, 0.6, 1, 1.3, 0.4)) * state.wander(0.8, 600) * (0.5 + breaths)


def muscle_spectrum(hz: NDArray[np.float64], corner_hz: float) -> NDArray[np.float64]:
    return hz**3 / (hz**3 + corner_hz**3) / (1 + (hz / 50) ** 4)


def _background(rng: Generator, state: State, hz: NDArray[np.float64]) -> NDArray[np.float64]:
    """Returns the background spectrum: a power law that is flat below a knee and falls faster at high frequencies.

    Its slope is steeper in sleep.
    """
    slope = (state.mix(_BACKGROUND_SLOPE, person=0.05) * rng.lognormal(0, 0.09) * state.wander(0.04, 60))[:, None]
    level = state.mix(_BACKGROUND_AT_10_HZ, person=0.17) * state.wander(0.15, 20) * state.wander(0.15, 1500)
    knee, roll_off = rng.uniform(0.3, 1.7), state.mix(_ROLL_OFF_HZ, person=0.06)[:, None] * rng.lognormal(0, 0.25)
    return level[:, None] * (1 + (10 / knee) ** slope) / (1 + (hz / knee) ** slope) / (1 + (hz / roll_off) ** 3)


def _noise(rng: Generator, density: NDArray[np.float64], rate_hz: int) -> NDArray[np.float64]:
    """Returns noise that follows one power spectrum (µV²/Hz) per second, by cross-fading frames of 2 s."""
    white = np.fft.rfft(rng.standard_normal((len(density), 2 * rate_hz)))
    frames = np.fft.irfft(white * np.sqrt(density * rate_hz / 2))
    frames *= np.sin(np.pi * (np.arange(2 * rate_hz) + 0.5) / (2 * rate_hz))
    signal = frames[:, :rate_hz] + np.roll(frames[:, rate_hz:], 1, axis=0)
    return np.roll(signal.ravel(), -rate_hz // 2)
