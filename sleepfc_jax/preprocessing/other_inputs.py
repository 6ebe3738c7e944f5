"""Prepares the channels that a model reads beside its main lead. Where one is missing or dead, it is zeros."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.recordings.inputs import Input
from sleepfc_jax.formats.recordings.recording import BLOCK, Floats, Recording
from sleepfc_jax.preprocessing.filters import ZeroPhase, butterworth, notch
from sleepfc_jax.preprocessing.pipeline import Preprocessing, preprocess
from sleepfc_jax.stages import EPOCH_S, EPOCH_SAMPLES, RATE_HZ, UNUSABLE

_EMG_BAND_HZ = 10, 100
"""The AASM's."""
_MAINS_HZ, _NOTCH_WIDTH_HZ = (50, 60, 100, 120), 3
_ENVELOPE_S, _MARGIN_S = 0.1, 5
_SLOWEST_EMG_HZ = 30
"""A slower channel can hold only an envelope, as Sleep-EDF's does."""
_SILENT, _WIDEST = 0.01, 30
_STEADY, _STEADY_EPOCHS = 1.1, 120
"""A muscle's tone varies by more than this in an hour. The noise of an open input does not."""
_WORTH_A_WARNING, _TOO_MUCH = 0.05, 0.2
"""Shares of a night's epochs in which a channel is dead."""


class OtherInput(NamedTuple):
    epochs: Floats
    """(epochs, samples)"""
    dead: NDArray[np.bool_]


def prepare_input(
    recording: Recording, kind: str, settings: Preprocessing, kept: slice, *, detect_non_eeg: bool = True
) -> OtherInput:
    """Its scale is measured on the `kept` epochs."""
    if kind == "emg":
        epochs, dead = _muscle_tone(recording, kept)
    else:
        own = settings if kind == "eeg" else dataclasses.replace(settings, restore=False)
        epochs, flags, *_ = preprocess(recording, own, lambda _: kept, detect_non_eeg=detect_non_eeg and kind == "eeg")
        dead = np.isin(flags, UNUSABLE)
    epochs[dead] = 0
    return OtherInput(epochs, dead)


def check_input(
    source: object, wanted: Input, label: str | None, dead_share: float, *, may_be_missing: bool, remedy: str
) -> list[str]:
    """Warns of a channel that is missing or dead, or refuses the night if the model can't do without it."""
    if label is None:
        cause = f"it has no {wanted.name}"
    else:
        cause = f"its {wanted._replace(label=label).name} is dead in {dead_share:.0%} of its epochs"
    if dead_share > _TOO_MUCH and not may_be_missing:
        cause += ", and a model that is trained without channel dropout needs that channel"
        raise InputError(
            source, cause, remedy if label is None else "Use a model that was trained with channel dropout."
        )
    return [f"{cause}, so the model uses only the other channels"] if dead_share > _WORTH_A_WARNING else []


def _muscle_tone(recording: Recording, kept: slice) -> OtherInput:
    """Returns the logarithm of the envelope over the night's usual envelope. So a missing EMG is no sign of atonia.

    Most of a muscle's signal is too fast for 100 Hz, but its envelope is not. The envelope is also all that some
    datasets have. Its size depends on the electrodes, so it is always scaled by the night.
    """
    size = max(1, int(BLOCK / 4 / max(float(recording.rate_hz), RATE_HZ) / EPOCH_S))
    parts = [
        _envelope(recording, start, min(start + size, recording.epochs)) for start in range(0, recording.epochs, size)
    ]
    envelope = np.concatenate(parts)
    is_gap = np.isnan(envelope)
    levels = np.median(np.nan_to_num(envelope, copy=False), axis=1)
    levels[is_gap.mean(1) > 0.5] = 0
    recorded = levels[kept][levels[kept] > 0]
    if not recorded.size:
        return OtherInput(envelope, np.ones(len(envelope), bool))
    # The upper levels are those of a live channel, even if it is dead for most of the night.
    dead = levels <= _SILENT * np.median(recorded[recorded > _SILENT**2 * np.percentile(recorded, 95)])
    low, usual, high = np.percentile(levels[kept][~dead[kept]], [2, 50, 98])
    dead |= np.ptp(envelope) == 0 or (len(recorded) >= _STEADY_EPOCHS and high < _STEADY * low)
    envelope[is_gap] = usual
    return OtherInput(np.log(np.clip(envelope / np.float32(usual), 1 / _WIDEST, _WIDEST)), dead)


def _envelope(recording: Recording, first: int, stop: int) -> Floats:
    """Returns the root mean square around each sample of these epochs, at 100 Hz. It is NaN in a gap."""
    rate_hz = float(recording.rate_hz)
    start = max(0, int((first * EPOCH_S - _MARGIN_S) * rate_hz))
    samples = recording.samples[start : int((stop * EPOCH_S + _MARGIN_S) * rate_hz)]
    places = np.arange(first * EPOCH_SAMPLES, stop * EPOCH_SAMPLES) * (rate_hz / RATE_HZ) - start
    if rate_hz < _SLOWEST_EMG_HZ:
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
