"""Chooses the traces that a scorer sees, and filters a page of them."""

import functools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import signal as dsp

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.recordings.channels import eeg_labels, find_channel, same_lead
from sleepfc_jax.formats.recordings.opening import Channel
from sleepfc_jax.formats.recordings.recording import Floats, LazySamples, Samples
from sleepfc_jax.stages import EPOCH_S

MARGIN_S = 5
"""The time that a page shows on either side of its epoch."""
_SETTLING_S = 15
_EOG = re.compile(r"EOG|EYE|\b(?:[LR]OC|E[12])(?:\b|_|[AM]\d)", re.IGNORECASE)
_CHIN = re.compile(r"CHIN|KINN|(?<![A-Z])(SUB)?MENT|EMG", re.IGNORECASE)
_LIMB = re.compile(r"LEG|TIB|ARM|BEIN|JAMBE|PLM|(?<![A-Z])([LR]AT|TA)(?![A-Z])", re.IGNORECASE)
_USUAL_PAIRS = ("F4-M1", "O2-M1", "C4-M1", "F3-M2", "O1-M2", "C3-M2", "E1-M2", "E2-M2")
_NOT_A_SIGNAL = re.compile(r"IMP|QUAL|OFF", re.IGNORECASE)


class Filter(NamedTuple):
    """A frequency of 0 turns that filter off."""

    highpass_hz: float
    lowpass_hz: float
    notch_hz: float


class _Kind(NamedTuple):
    filter: Filter
    range_uv: float
    """The voltage that fills a trace's row."""
    most_shown: int


# The filters are those of the AASM manual.
_KINDS = {
    "EEG": _Kind(Filter(0.3, 35, 0), 150, 3),
    "EOG": _Kind(Filter(0.3, 35, 0), 200, 2),
    "EMG": _Kind(Filter(10, 100, 0), 100, 1),
}


@dataclass(frozen=True, eq=False)
class Trace:
    channel: Channel
    kind: str
    is_shown: bool

    @property
    def length(self) -> int:
        """The number of samples on a page."""
        return round((EPOCH_S + 2 * MARGIN_S) * self.channel.rate_hz)

    def describe(self) -> dict[str, Any]:
        channel, kind = self.channel, _KINDS[self.kind]
        return {
            "label": channel.label,
            "kind": self.kind,
            "length": self.length,
            "rate_hz": channel.rate_hz,
            "in_microvolts": channel.in_microvolts,
            "range": self._first_range(kind),
            "shown": self.is_shown,
            **kind.filter._asdict(),
        }

    def page(self, epoch: int, display: Filter) -> Floats:
        """Returns the epoch and its margins. Time outside the recording is NaN."""
        rate_hz, samples = self.channel.rate_hz, self.channel.samples
        extra = round(_SETTLING_S * rate_hz)
        start = round((epoch * EPOCH_S - MARGIN_S) * rate_hz) - extra
        signal = np.full(self.length + 2 * extra, np.nan)
        first, stop = max(0, start), min(len(samples), start + len(signal))
        if first < stop:
            signal[first - start : stop - start] = samples[first:stop]
        recorded = np.flatnonzero(~np.isnan(signal))
        if recorded.size and (sections := _sections(display, rate_hz)) is not None:
            # Gaps are bridged, because one NaN would spread through the whole page.
            bridged = np.interp(np.arange(len(signal)), recorded, signal[recorded])
            signal[recorded] = dsp.sosfiltfilt(sections, bridged, padlen=0)[recorded]
        return signal[extra : extra + self.length].astype(np.float32)

    def _first_range(self, kind: _Kind) -> float:
        """A signal without a unit, or one that is only an envelope, gets a row that fits its usual size."""
        is_envelope = self.channel.rate_hz <= 2 * kind.filter.highpass_hz
        if self.channel.in_microvolts and not is_envelope:
            return kind.range_uv
        last = int(len(self.channel.samples) / self.channel.rate_hz / EPOCH_S) - 1
        sizes = abs(np.concatenate([self.page(epoch, kind.filter) for epoch in np.linspace(0, last, 15, dtype=int)]))
        return (4 if is_envelope else 20) * float(np.median(sizes[sizes > 0])) if np.any(sizes > 0) else 1.0


def choose_traces(lead: Channel, channels: Sequence[Channel]) -> list[Trace]:
    """Returns the scored lead, and then the other EEG, the EOG and the chin EMG. Only a few of each start as shown."""
    channels = [*_derived(channels), *channels]
    eeg = eeg_labels([channel.label for channel in channels])
    others = [each for each in channels if not (same_lead(each.label, lead.label) or _NOT_A_SIGNAL.search(each.label))]
    by_kind = {
        "EEG": [lead, *_by_region([each for each in others if each.label in eeg])],
        "EOG": [each for each in others if _EOG.search(each.label) and each.label not in eeg],
        "EMG": sorted(
            (each for each in others if _CHIN.search(each.label) and not _LIMB.search(each.label)),
            key=lambda each: "EMG" in each.label.upper() and not re.search("CHIN|MENT", each.label, re.IGNORECASE),
        ),
    }
    return [
        Trace(channel, kind, i < _KINDS[kind].most_shown)
        for kind, found in by_kind.items()
        for i, channel in enumerate(found)
    ]


def _derived(channels: Sequence[Channel]) -> Iterator[Channel]:
    """Yields the AASM's leads, where a file has their two electrodes against a common reference."""
    labels = [channel.label for channel in channels]
    for pair in _USUAL_PAIRS:
        with suppress(InputError):
            first, second = (None if i is None else channels[i] for i in find_channel("", labels, pair))
            if first and second and (first.rate_hz, first.in_microvolts) == (second.rate_hz, second.in_microvolts):
                read = functools.partial(_difference, first.samples, second.samples)
                yield first._replace(label=pair, samples=LazySamples(len(first.samples), read))


def _difference(first: Samples, second: Samples, start: int, stop: int) -> Floats:
    return first[start:stop] - second[start:stop]


def _by_region(channels: Sequence[Channel]) -> list[Channel]:
    """Puts a frontal and an occipital lead first, because scorers read slow waves on one and alpha on the other."""
    firsts = [
        next((i for i, each in enumerate(channels) if re.search(region, each.label, re.IGNORECASE)), None)
        for region in (r"\b(EEG_?)?F[34z]", r"\b(EEG_?)?O[12z]")
    ]
    order = dict.fromkeys([*(i for i in firsts if i is not None), *range(len(channels))])
    return [channels[i] for i in order]


@functools.lru_cache(64)
def _sections(display: Filter, rate_hz: float) -> np.ndarray | None:
    """Leaves out a filter that the sampling rate can't hold, as for Sleep-EDF's EMG envelope at 1 Hz."""
    highpass_hz, lowpass_hz, notch_hz = (hz if hz < rate_hz / 2 else 0 for hz in display)
    cutoffs = ((1, highpass_hz, "highpass"), (2, lowpass_hz, "lowpass"))
    sections = [dsp.butter(order, hz, kind, fs=rate_hz, output="sos") for order, hz, kind in cutoffs if hz]
    if notch_hz:
        sections.append(np.concatenate(dsp.iirnotch(notch_hz, 20, rate_hz))[None])
    return np.vstack(sections) if sections else None
