"""Reads the lead to score from a file, an array or an MNE Raw."""

import os
from pathlib import Path
from typing import Any

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.mne_files import from_raw
from sleepfc_jax.formats.recording import Recording, exact_rate, from_array
from sleepfc_jax.formats.recording_files import open_recording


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
        return from_raw(source, "the Raw", channel=channel, prefer=prefer, unit=unit)
    return from_array(source, exact_rate(rate_hz), unit=unit, channel=channel or "")
