"""Simulates the ongoing EEG as noise whose spectrum follows the sleeper's state: a 1/f background plus rhythms.

Each tuple gives the levels for W, N1, N2, N3 and REM, in a typical adult's central lead.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from sleepfc_jax.simulator.state import Person, Series, State

_BACKGROUND_AT_10_HZ = (1.75, 1.9, 2.4, 2.55, 1.65)  # µV²/Hz
_BACKGROUND_SLOPE = (1.35, 1.48, 1.66, 1.92, 1.47)
_ROLL_OFF_HZ = (36, 26, 20, 16.5, 23)
_BURSTINESS = (0.5, 0.46, 0.46, 0.3, 0.44)
# Root mean square, in µV.
_SLOW_WAVES = (0, 0.8, 3.8, 20, 0.5)
_THETA = (1.6, 2.8, 3.2, 4.2, 2.8)
_ALPHA = (8, 1.6, 0.8, 0.8, 1.2)
_ALPHA_BURSTS = (0, 1, 0, 0, 1.5)
_SIGMA = (0, 0.6, 1.6, 1.4, 0.5)
_BETA = (2.5, 1.9, 0.9, 0.4, 1.7)
_MUSCLE = (2.2, 1.0, 0.6, 0.45, 0.3)
_EYE_DRIFT = (7, 8, 1.5, 1.5, 4)


def ongoing_eeg(rng: Generator, person: Person, state: State, rate_hz: int) -> NDArray[np.float64]:
    hz = np.fft.rfftfreq(2 * rate_hz, 1 / rate_hz).astype(float)

    def peak(centre: float, width: float) -> NDArray[np.float64]:
        return np.exp(-0.5 * ((hz - centre) / width) ** 2)

    active, eyes_open = state.active, state.eyes_open
    slow_waves = state.mix(_SLOW_WAVES, person=0.12, slow=True) * person.slow_waves
    slow_waves = slow_waves * state.wander(0.3, 4) * state.wander(0.12, 400)
    # The young go far beyond the threshold for N3. In the old, slow waves only just reach it.
    slow_waves *= 1 + state.depth * rng.uniform(0.2, 1) * (1.2 - person.age)
    alpha = state.mix(_ALPHA, person=0.25) * person.alpha * (1 - state.alpha_blocking * eyes_open)
    alpha *= state.wander(0.3, 5)
    tone = state.mix(_MUSCLE, person=0.35) * person.muscle * state.wander(0.45, 400) * state.wander(0.15, 8)
    tone *= 1 + active * rng.lognormal(0.4, 0.6) * state.wander(0.5, 1.5) * state.wander(0.5, 60)
    rhythms: list[tuple[Series, NDArray[np.float64]]] = [
        (slow_waves, peak(rng.uniform(0.5, 1), rng.uniform(0.25, 0.5)) + rng.uniform(0, 0.1) * peak(1.5, 0.9)),
        (
            state.mix(_THETA, person=0.3) * rng.lognormal(0, 0.35) * state.wander(0.35, 3) * state.wander(0.15, 60),
            peak(person.alpha_hz * rng.uniform(0.48, 0.7), rng.uniform(1, 1.8)),
        ),
        (alpha, peak(person.alpha_hz, rng.uniform(0.5, 1.5)) + rng.uniform(0, 0.05) * peak(2 * person.alpha_hz, 1.5)),
        # In REM, alpha comes in bursts, and is 1 to 2 Hz slower than in wake.
        (
            state.mix(_ALPHA_BURSTS, person=0.45)
            * np.sqrt(person.alpha)
            * state.wander(0.6, 4)
            * state.wander(0.3, 60),
            peak(person.alpha_hz - rng.uniform(0.3, 2), 1),
        ),
        # Some people keep a slower alpha through deep sleep.
        (
            state.mix((0, 0.5, 1.3, 1.8, 0.6), person=0.3) * rng.lognormal(0, 0.55) * state.wander(0.5, 3),
            peak(rng.uniform(8, 11.5), 1.1),
        ),
        (state.mix(_SIGMA, person=0.3) * person.spindles * state.wander(0.3, 25), peak(person.spindle_hz, 0.9)),
        (state.mix(_BETA, person=0.22) * rng.lognormal(0, 0.4) * state.wander(0.2, 10), peak(rng.uniform(14, 23), 5)),
        (np.hypot(tone, _snoring(rng, person, state)), muscle_spectrum(hz, rng.uniform(14, 30))),
        (
            state.mix(_EYE_DRIFT, person=0.6) * person.eyes * (1 + 2.5 * eyes_open) * state.wander(0.6, 15),
            peak(0.2, 0.45),
        ),
    ]
    levels = np.stack([level**2 for level, _ in rhythms], axis=1)
    shapes = np.stack([shape / np.trapezoid(shape, hz) for _, shape in rhythms])
    # Real spectra are irregular, so each person gets smooth random peaks and dips that are the same in every stage.
    colour = np.exp(np.interp(np.sqrt(hz), np.linspace(0, 7, 12), rng.normal(0, 0.22, 12)))
    return noise(rng, (_background(rng, state, hz) + levels @ shapes) * colour * _bursts(rng, state, hz), rate_hz)


def _bursts(rng: Generator, state: State, hz: NDArray[np.float64]) -> NDArray[np.float64]:
    """Returns a factor on the power in each second and at each frequency.

    Real EEG waxes and wanes from second to second in every stage, and neighbouring bands do so together. Without this,
    a model takes any burst for a spindle.
    """
    knots = np.linspace(0, 7, 8)
    to_hz = np.array([np.interp(np.sqrt(hz), knots, row) for row in np.eye(len(knots))])
    shared = np.log(state.wander(0.8, rng.uniform(1, 3)))
    own = np.log([state.wander(1, rng.uniform(1, 2)) for _ in knots]).T
    spread = state.mix(_BURSTINESS, person=0.2)[:, None] * rng.lognormal(0, 0.25)
    spread = spread * np.interp(hz, (18, 28), (1, 0.5))
    return np.exp(spread * (shared[:, None] + own @ to_hz) - spread**2 / 4)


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
    slope = state.mix(_BACKGROUND_SLOPE, person=0.05, slow=True)
    slope = (slope * rng.lognormal(0, 0.09) * state.wander(0.04, 60))[:, None]
    level = state.mix(_BACKGROUND_AT_10_HZ, person=0.17) * state.wander(0.25, 15) * state.wander(0.15, 1500)
    level *= 1 + state.active * rng.lognormal(-0.7, 0.8) * state.wander(1, 20)  # moving electrodes add broadband noise
    knee, roll_off = rng.uniform(0.3, 1.7), state.mix(_ROLL_OFF_HZ, person=0.06)[:, None] * rng.lognormal(0, 0.25)
    return level[:, None] * (1 + (10 / knee) ** slope) / (1 + (hz / knee) ** slope) / (1 + (hz / roll_off) ** 3)


def noise(rng: Generator, density: NDArray[np.float64], rate_hz: int) -> NDArray[np.float64]:
    """Returns noise that follows one power spectrum (µV²/Hz) per second, by cross-fading frames of 2 s."""
    white = np.fft.rfft(rng.standard_normal((len(density), 2 * rate_hz)))
    frames = np.fft.irfft(white * np.sqrt(density * rate_hz / 2))
    frames *= np.sin(np.pi * (np.arange(2 * rate_hz) + 0.5) / (2 * rate_hz))
    signal = frames[:, :rate_hz] + np.roll(frames[:, rate_hz:], 1, axis=0)
    return np.roll(signal.ravel(), -rate_hz // 2)
