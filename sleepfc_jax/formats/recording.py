"""One EEG lead of a recording, in microvolts on a continuous time axis."""

import datetime as dt
import hashlib
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.channels import choose_lead, find_channel
from sleepfc_jax.formats.edf import read_signal, record_onsets
from sleepfc_jax.formats.edf_header import EXPORT_AGAIN, Header, check_duration, read_header
from sleepfc_jax.formats.units import check_unit, microvolts_per, unit_warning
from sleepfc_jax.stages import EPOCH_S

_RATES_HZ = (30, 50_000)


@dataclass(frozen=True)
class Recording:
    source: str
    channel: str
    samples: NDArray[np.float32]
    """NaN where nothing was recorded."""
    rate_hz: Fraction
    start_date: dt.date | None = None
    start_time: dt.time | None = None
    simulated: bool = False
    warnings: tuple[str, ...] = ()
    unit_warning: str | None = None
    """A warning about the unit. It is kept separate because it doesn't apply to a model that scales each night."""

    @property
    def epochs(self) -> int:
        return int(len(self.samples) / self.rate_hz / EPOCH_S)

    @property
    def digest(self) -> str:
        """A hash of the signal, which does not depend on the file's name."""
        return hashlib.sha256(self.samples.data).hexdigest()[:16]


def read_recording(
    path: Path, *, channel: str | None = None, unit: str | None = None, prefer: str | None = None
) -> Recording:
    """Reads `channel`. Without one, it reads `prefer` if the file has it, and the best EEG if not."""
    check_unit(unit)
    header = read_header(path)
    if not header.channels:
        raise InputError(path, "it holds annotations but no signal", "Give the recording, not its hypnogram.")
    # A broken channel is an error if the user asks for it, and is skipped otherwise.
    labels = [signal.label if channel or signal.is_calibrated else "(broken)" for signal in header.channels]
    choice = find_channel(path, labels, channel or choose_lead(path, labels, prefer))
    signals = [header.channels[i] for i in choice if i is not None]
    name = "-".join(signal.label for signal in signals)
    if len({signal.samples for signal in signals}) > 1:
        raise InputError(path, f"the two channels of {name!r} have different sampling rates", "Choose another channel.")

    rate_hz = header.rate_hz(signals[0])
    samples, *reference = (read_signal(header, s) * (microvolts_per(unit or s.unit) or 1) for s in signals)
    if reference:
        samples -= reference[0]
    _check_signal(path, len(samples), rate_hz)

    return Recording(
        source=str(path),
        channel=name,
        samples=_place_records(header, samples, rate_hz) if header.discontinuous else samples,
        rate_hz=rate_hz,
        start_date=header.start_date,
        start_time=header.start_time,
        simulated=header.simulated,
        warnings=header.warnings,
        unit_warning=next(filter(None, (unit_warning(unit or s.unit, samples) for s in signals)), None),
    )


def from_array(
    signal: ArrayLike, rate_hz: Fraction, *, unit: str | None = None, source: str = "the signal", channel: str = ""
) -> Recording:
    """Makes a recording from one lead, given as a 1-D array or as (epochs, samples).

    The values are in `unit`, or in µV by default. Samples that aren't finite are treated as gaps.
    """
    check_unit(unit)
    try:
        samples = np.squeeze(np.ma.asarray(signal, np.float32).filled(np.nan)) * np.float32(
            microvolts_per(unit or "uV") or 1
        )
    except (TypeError, ValueError) as error:
        raise InputError(source, "it is not an array of numbers", "Give one channel's samples.") from error
    if samples.ndim == 2 and samples.shape[1] == rate_hz * EPOCH_S:
        samples = samples.ravel()
    if samples.ndim != 1:
        remedy = f"Give one channel, as a one-dimensional array or as (epochs, {float(rate_hz * EPOCH_S):g})."
        raise InputError(source, f"its shape is {samples.shape}", remedy)
    _check_signal(source, len(samples), rate_hz)
    check_duration(source, float(len(samples) / rate_hz))
    finite = np.isfinite(samples)
    warning = unit_warning(unit or "uV", samples[finite]) if finite.any() else None
    return Recording(source, channel, np.where(finite, samples, np.nan), rate_hz, unit_warning=warning)


def _check_signal(source: object, samples: int, rate_hz: Fraction) -> None:
    if not _RATES_HZ[0] <= rate_hz <= _RATES_HZ[1]:
        cause = f"the signal is sampled at {float(rate_hz):g} Hz, outside {_RATES_HZ[0]} to {_RATES_HZ[1]:,} Hz"
        raise InputError(source, cause, "Choose an EEG channel.")
    if samples / rate_hz < EPOCH_S:
        cause = f"it lasts {float(samples / rate_hz):g} s, less than one {EPOCH_S} s epoch"
        raise InputError(source, cause, "Give a longer recording.")


def _place_records(header: Header, samples: NDArray[np.float32], rate_hz: Fraction) -> NDArray[np.float32]:
    records = samples.reshape(header.records, -1)
    size = records.shape[1]
    starts = np.round(record_onsets(header) * float(rate_hz)).astype(np.int64)
    if starts[-1] > max(100 * len(samples), 10_000_000):
        raise InputError(header.path, "the times of its records imply that over 99% of it is gaps", EXPORT_AGAIN)
    placed = np.full(starts[-1] + size, np.nan, np.float32)
    end = 0
    for start, record in zip(starts, records, strict=True):
        placed[start : start + size] = record
        if start == end + 1:  # a gap of one sample comes from a rounded time
            placed[end] = record[0]
        end = start + size
    return placed
