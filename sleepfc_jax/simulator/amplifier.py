"""Adds artefacts and amplifier effects that don't depend on the stage. Each artefact occurs in only some nights."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import signal as dsp
from scipy.signal import lfilter

from sleepfc_jax.simulator.state import State
from sleepfc_jax.simulator.waves import Wave


def add_artefacts(rng: Generator, state: State, eeg: Wave, rate_hz: int) -> Wave:
    t = np.arange(len(eeg)) / rate_hz

    def varying(spread: float, seconds: float) -> Wave:
        return np.interp(t, np.arange(len(state)), state.wander(spread, seconds))

    eeg = tilt(rng, eeg, rate_hz) * rng.lognormal(0, 0.2)  # the gain of the skull and the electrode
    if rng.random() < 0.35:
        eeg += rng.lognormal(2.2, 0.6) * varying(0.3, 2000) * heartbeats(rng, varying(0.04, 10), rate_hz)
    if rng.random() < 0.35:  # sweat and breathing
        eeg += (
            rng.lognormal(1.3, 0.9) * varying(1, 500) * np.sin(np.cumsum(varying(0.4, 6)) * 2 * np.pi * 0.2 / rate_hz)
        )
    if rng.random() < 0.3:  # a poor contact, which comes and goes
        eeg += rng.lognormal(-0.3, 0.5) * varying(0.8, 1200) * rng.standard_normal(len(eeg))
    if rng.random() < 0.4:  # other equipment
        for hz in rng.uniform(16, 40, rng.integers(1, 3)):
            eeg += rng.lognormal(0.2, 0.8) * varying(0.5, 1500) * np.sin(2 * np.pi * hz * t)
    if rng.random() < 0.4:  # mains hum, which aliases at low sampling rates
        eeg += rng.lognormal(1, 0.8) * varying(0.5, 1500) * np.sin(2 * np.pi * rng.choice((49.95, 60)) * t)
    if rng.random() < 0.3:  # electrode pops
        pops = (rng.random(len(eeg)) < rng.uniform(2, 20) / 3600 / rate_hz) * rng.normal(0, 120)
        eeg += dsp.lfilter([1], [1, -np.exp(-4 / rate_hz)], pops)

    high_pass = dsp.butter(1, np.exp(rng.uniform(np.log(0.05), np.log(0.6))), "highpass", fs=rate_hz, output="sos")
    low_pass = dsp.butter(rng.choice((1, 2, 4)), rng.uniform(28, 0.49 * rate_hz), fs=rate_hz, output="sos")
    eeg = dsp.sosfilt(np.vstack([high_pass, low_pass]), eeg)
    eeg += rng.lognormal(-1.2, 0.6) * rng.standard_normal(len(eeg))
    limit = rng.choice((125, 200, 300, 700, 700))
    return np.clip(eeg, -limit, limit)


def tilt(rng: Generator, eeg: Wave, rate_hz: int) -> Wave:
    """Changes the balance of slow and fast waves. Slow waves are widespread, so close electrodes partly cancel them."""
    slow = dsp.sosfiltfilt(dsp.butter(1, rng.uniform(2, 8), fs=rate_hz, output="sos"), eeg)
    return eeg + (rng.lognormal(0, 0.2) - 1) * slow


def heartbeats(rng: Generator, variation: Wave, rate_hz: int) -> Wave:
    """Returns an ECG artefact, with a QRS spike and a T wave at each beat."""
    phase = np.cumsum(variation) * rng.uniform(0.8, 1.3) / rate_hz % 1
    qrs, t_wave = np.exp(-0.5 * ((phase - 0.2) / 0.014) ** 2), np.exp(-0.5 * ((phase - 0.48) / 0.05) ** 2)
    return rng.choice((-1, 1)) * (qrs + 0.2 * t_wave)


def other_lead(eeg: NDArray[np.floating], rng: np.random.Generator) -> NDArray[np.floating]:
    """Returns the same activity, with another gain, a slightly different spectrum and noise of its own."""
    smoothing = rng.uniform(0.1, 0.5)
    shared: NDArray[np.floating] = lfilter([1 - smoothing], [1, -smoothing], eeg)
    return rng.uniform(0.7, 1.1) * shared + rng.normal(0, 2, len(eeg))
