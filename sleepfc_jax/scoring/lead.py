"""Reads the lead to score from a file, an array or an MNE Raw."""

import dataclasses
import datetime as dt
import os
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from sleepfc_jax.data.sources import open_recording
from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.channels import choose_lead, find_channel
from sleepfc_jax.formats.recording import Recording, from_array


def read_lead(
    source: Any, *, channel: str | None, prefer: str | None, unit: str | None, rate_hz: float | None
) -> Recording:
    is_file, is_raw = isinstance(source, str | os.PathLike), hasattr(source, "ch_names")
    if (rate_hz is None) != (is_file or is_raw):
        raise InputError(
            "rate_hz", "an array needs it, but a file or a Raw has its own rate", "Give it with an array only."
        )
    if is_file:
        return open_recording(Path(source), channel=channel, unit=unit, prefer=prefer)
    if is_raw:
        return _from_raw(source, channel, prefer, unit)
    return from_array(source, _exact(rate_hz), unit=unit, channel=channel or "")


def _from_raw(raw: Any, channel: str | None, prefer: str | None, unit: str | None) -> Recording:
    """Reads a lead from an MNE Raw, whose samples are in volts. MNE is not imported, so it is not a dependency."""
    labels, source = list(raw.ch_names), "the Raw"
    eeg = [
        label if kind == "eeg" and label not in raw.info["bads"] else ""
        for label, kind in zip(labels, raw.get_channel_types(), strict=True)
    ]
    picks = [i for i in find_channel(source, labels, channel or choose_lead(source, eeg, prefer)) if i is not None]
    samples = np.subtract.reduce(raw.get_data(picks=picks))
    name = "-".join(labels[i] for i in picks)
    recording = from_array(samples, _exact(raw.info["sfreq"]), unit=unit or "V", source=source, channel=name)
    if raw.first_time:
        cropped = (
            f"the Raw is cropped, so a hypnogram's onsets must count from its first sample, at {raw.first_time:g} s"
        )
        recording = dataclasses.replace(recording, warnings=(cropped,))
    if (measured := raw.info["meas_date"]) is None:
        return recording
    start = measured + dt.timedelta(seconds=raw.first_time)
    return dataclasses.replace(recording, start_date=start.date(), start_time=start.time().replace(microsecond=0))


def _exact(rate_hz: Any) -> Fraction:
    try:
        return Fraction(float(rate_hz)).limit_denominator(10_000)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError("rate_hz", f"{rate_hz!r} is not a rate", "Give the number of samples per second.") from error
