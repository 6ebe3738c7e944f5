"""Prepares the channels that a model reads beside its main lead. Where one is missing or dead, it is zeros."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.recordings.inputs import Input
from sleepfc_jax.formats.recordings.recording import BLOCK, Floats, Recording
from sleepfc_jax.preprocessing.dropouts import bridged
from sleepfc_jax.preprocessing.filters import ZeroPhase, butterworth, notch
from sleepfc_jax.preprocessing.pipeline import Preprocessing, preprocess, scale
from sleepfc_jax.stages import EPOCH_S, EPOCH_SAMPLES, RATE_HZ, UNUSABLE

_EMG_BAND_HZ = 10, 100
"""The AASM's."""
_MAINS_HZ, _NOTCH_WIDTH_HZ = (50, 60, 100, 120), 3
_ENVELOPE_S, _MARGIN_S = 0.1, 5
_SLOWEST_EMG_HZ = 30
"""A slower channel can hold only an envelope, as Sleep-EDF's does."""
_SILENT, _WIDEST = 0.01, 30
_SMOOTH, _PROBES = 0.01, 32
_STEADY, _BURST, STEADY_EPOCHS = 1.1, 3.5, 120
"""In an hour, a muscle's tone varies by more than the first factor, or has a burst. An open input's noise does not."""
_FAINT, _WHITE = 0.1, 0.6
"""An open input is fainter than this share of the EEG, and its successive samples correlate by less than this."""
_WORTH_A_WARNING, _TOO_MUCH = 0.05, 0.2
"""Shares of a night's epochs in which a channel is dead."""


class OtherInput(NamedTuple):
    epochs: Floats
    """(epochs, samples)"""
    dead: NDArray[np.bool_]


def prepare_input(
    recording: Recording,
    kind: str,
    settings: Preprocessing,
    kept: slice,
    *,
    eeg_uv: float | None = None,
    detect_non_eeg: bool = True,
    steady_epochs: int = STEADY_EPOCHS,
) -> OtherInput:
    """Its scale is measured on the `kept` epochs. `eeg_uv` is the main lead's amplitude."""
    if kind == "emg":
        epochs, dead = _muscle_tone(recording, kept, steady_epochs)
    elif kind == "eog":
        epochs, dead = _eye_movements(bridged(recording)[0] if detect_non_eeg else recording, settings, kept, eeg_uv)
    else:
        epochs, flags, *_ = preprocess(recording, settings, lambda _: kept, detect_non_eeg=detect_non_eeg)
        dead = np.isin(flags, UNUSABLE)
    epochs[dead] = 0
    return OtherInput(epochs, dead)


def check_input(
    source: object, wanted: Input, label: str | None, dead_share: float, *, may_be_missing: bool, remedy: str
) -> list[str]:
    """Warns of a channel that is missing or dead, or refuses the night if the model can't do without it."""
    if wanted.is_left_out:
        cause, remedy = f"data.inputs leaves out its {wanted.name}", "Add that channel to data.inputs."
    elif label is None:
        cause = f"it has no {wanted.name}"
    else:
        cause = f"its {wanted._replace(label=label).name} is dead in {dead_share:.0%} of its epochs"
    if dead_share > _TOO_MUCH and not may_be_missing:
        cause += ", and a model that is trained without channel dropout needs that channel"
        raise InputError(
            source, cause, remedy if label is None else "Use a model that was trained with channel dropout."
        )
    return [f"{cause}, so the model uses only the other channels"] if dead_share > _WORTH_A_WARNING else []


def _eye_movements(recording: Recording, settings: Preprocessing, kept: slice, eeg_uv: float | None) -> OtherInput:
    """Scaling would amplify an open input's noise to the size of eye movements, so that is found first."""
    unscaled = dataclasses.replace(settings, restore=False, scaling="none", clip=0)
    epochs, flags, *_ = preprocess(recording, unscaled, lambda _: kept, detect_non_eeg=False)
    spread = epochs.std(1)
    is_white = np.diff(epochs).var(1) > 2 * (1 - _WHITE) * spread**2
    # Without scaling, a faint EOG is lost to the model whatever it holds. Its unit is probably wrong.
    dead = np.isin(flags, UNUSABLE) | (spread < _FAINT * (eeg_uv or 0)) & (is_white | (settings.scaling == "none"))
    usable = np.zeros(len(dead), bool)
    usable[kept] = ~dead[kept]
    scale(epochs, usable, settings)
    return OtherInput(epochs, dead)


def _muscle_tone(recording: Recording, kept: slice, steady_epochs: int) -> OtherInput:
    """Returns the logarithm of the envelope over the night's usual envelope. So a missing EMG is no sign of atonia.

    Most of a muscle's signal is too fast for 100 Hz, but its envelope is not. The envelope is also all that some
    datasets have. Its size depends on the electrodes, so it is always scaled by the night.
    """
    size = max(1, int(BLOCK / 4 / max(float(recording.rate_hz), RATE_HZ) / EPOCH_S))
    is_raw, starts = not _is_envelope(recording), range(0, recording.epochs, size)
    envelope = np.concatenate([_envelope(recording, at, min(at + size, recording.epochs), is_raw) for at in starts])
    is_gap = np.isnan(envelope)
    levels = np.median(np.nan_to_num(envelope, copy=False), axis=1)
    levels[is_gap.mean(1) > 0.5] = 0
    recorded = levels[kept][levels[kept] > 0]
    if not recorded.size:
        return OtherInput(envelope, np.ones(len(envelope), bool))
    # The upper levels are those of a live channel, even if it is dead for most of the night.
    dead = levels <= _SILENT * np.median(recorded[recorded > _SILENT**2 * np.percentile(recorded, 95)])
    low, high = np.percentile(levels[kept][~dead[kept]], [2, 98])
    dead |= np.ptp(envelope) == 0 or (len(recorded) >= steady_epochs and high < _STEADY * low)
    if is_raw:  # a stored envelope has lost its bursts, and may be steady for hours of wake
        dead |= _steady_stretches(levels, envelope.max(1), steady_epochs)
    usual = np.median(live) if (live := levels[kept][~dead[kept]]).size else 1
    envelope[is_gap] = usual
    return OtherInput(np.log(np.clip(envelope / np.float32(usual), 1 / _WIDEST, _WIDEST)), dead)


def _steady_stretches(levels: Floats, peaks: Floats, length: int) -> NDArray[np.bool_]:
    """The epochs of every stretch of this length in which the level hardly changes, and which has no burst."""
    if len(levels) < length:
        return np.zeros(len(levels), bool)
    low, high = np.percentile(sliding_window_view(levels, length), [2, 98], axis=1)
    is_steady = (high < _STEADY * low) & (sliding_window_view(peaks, length).max(1) < _BURST * low)
    return np.convolve(is_steady, np.ones(length)) > 0


def _is_envelope(recording: Recording) -> bool:
    """An envelope may have been resampled to the EEG's rate, as MNE does. It then barely bends within 10 ms."""
    if (rate_hz := round(recording.rate_hz)) < _SLOWEST_EMG_HZ:
        return True
    votes = []
    for number in range(0, recording.epochs, 1 + recording.epochs // _PROBES):
        start = round(number * EPOCH_S * recording.rate_hz)
        epoch = recording.samples[start : start + EPOCH_S * rate_hz]
        if (slow := np.median(abs(np.diff(epoch[::rate_hz])))) > 0:  # neither flat nor with a gap
            votes.append(np.median(abs(np.diff(epoch[:: max(1, rate_hz // RATE_HZ)], 2))) < _SMOOTH * slow)
    return bool(2 * sum(votes) > len(votes))


def _envelope(recording: Recording, first: int, stop: int, is_raw: bool) -> Floats:
    """Returns the root mean square around each sample of these epochs, at 100 Hz. It is NaN in a gap."""
    rate_hz = float(recording.rate_hz)
    start = max(0, int((first * EPOCH_S - _MARGIN_S) * rate_hz))
    samples = recording.samples[start : int((stop * EPOCH_S + _MARGIN_S) * rate_hz)]
    places = np.arange(first * EPOCH_SAMPLES, stop * EPOCH_SAMPLES) * (rate_hz / RATE_HZ) - start
    if not is_raw:
        envelope = np.interp(places - 0.5, np.arange(len(samples)), np.abs(samples))
        return envelope.astype(np.float32).reshape(-1, EPOCH_SAMPLES)
    low, high = _EMG_BAND_HZ
    sections = butterworth(4, low, "highpass", rate_hz)
    sections += butterworth(4, high, "lowpass", rate_hz) if high < 0.45 * rate_hz else []
    sections += [notch(hz, _NOTCH_WIDTH_HZ, rate_hz) for hz in _MAINS_HZ if hz < rate_hz / 2 - 1]
    # A gap takes the sample before it, so that an offset makes no step.
    is_gap = np.isnan(samples)
    held = np.maximum.accumulate(np.where(is_gap, np.argmin(is_gap), np.arange(len(samples))))
    filled = np.nan_to_num(samples[held])
    is_still = np.r_[True, filled[1:] == filled[:-1]]
    energy = np.r_[0, np.cumsum(np.square(ZeroPhase(sections)(filled), dtype=np.float64))]
    reach = _ENVELOPE_S / 2 * rate_hz
    before, after = (np.clip(np.round(places + side), 0, len(samples)).astype(int) for side in (-reach, reach))
    envelope = np.sqrt((energy[after] - energy[before]) / np.maximum(after - before, 1))
    changes = np.r_[0, np.cumsum(~is_still)]
    envelope[changes[after] == changes[before]] = 0  # a filter's rounding is no signal
    envelope[is_gap[np.minimum(places.astype(int), len(samples) - 1)]] = np.nan
    return envelope.astype(np.float32).reshape(-1, EPOCH_SAMPLES)
