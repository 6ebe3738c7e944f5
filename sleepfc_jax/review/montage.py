"""Chooses the traces that a scorer sees, and filters a page of them."""

import functools
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import signal as dsp

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.recordings.channels import eeg_labels, find_channel, parse_lead, same_lead
from sleepfc_jax.formats.recordings.input_channels import (
    LIMB,
    NOT_A_SIGNAL,
    chin_channels,
    in_true_unit,
    is_bioelectric,
    lead_of,
)
from sleepfc_jax.formats.recordings.inputs import CHIN, EOG
from sleepfc_jax.formats.recordings.opening import Channel
from sleepfc_jax.formats.recordings.recording import Floats
from sleepfc_jax.stages import EPOCH_S

MARGIN_S = 5
"""The time that a page shows on either side of its epoch."""
_SETTLING_S = 15
_USUAL_PAIRS = ("F4-M1", "O2-M1", "C4-M1", "F3-M2", "O1-M2", "C3-M2", "E1-M2", "E2-M2")


class Filter(NamedTuple):
    """A frequency of 0 turns that filter off."""

    highpass_hz: float
    lowpass_hz: float
    notch_hz: float


class View(NamedTuple):
    start_s: float
    """From the start of the epoch."""
    seconds: float


PAGE = View(-MARGIN_S, EPOCH_S + 2 * MARGIN_S)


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
    "other": _Kind(Filter(0, 0, 0), 0, 0),
}
_OTHER_FILTERS = {
    **dict.fromkeys((LIMB, CHIN), Filter(10, 100, 0)),
    re.compile(r"E[CK]G", re.IGNORECASE): Filter(0.3, 70, 0),
}


@dataclass(frozen=True, eq=False)
class Trace:
    channel: Channel
    kind: str
    is_shown: bool

    def describe(self) -> dict[str, Any]:
        channel, display = self.channel, _KINDS[self.kind].filter
        if self.kind == "other":
            display = next((own for name, own in _OTHER_FILTERS.items() if name.search(channel.label)), display)
        last = int(len(channel.samples) / channel.rate_hz / EPOCH_S) - 1
        values = np.concatenate([self.page(epoch, display) for epoch in np.linspace(0, last, 15, dtype=int)])
        size = float(np.median(abs(values[abs(values) > 0]))) if np.any(abs(values) > 0) else 0
        centre, height = self._first_scale(display, values, size)
        return {
            "label": channel.label,
            "kind": self.kind,
            "length": _samples_in(PAGE.seconds, channel),
            "rate_hz": channel.rate_hz,
            "in_microvolts": channel.in_microvolts,
            "unit": "µV" if channel.in_microvolts else channel.unit if self.kind == "other" else "",
            "has_polarity": channel.in_microvolts or self.kind != "other" or is_bioelectric(channel.label),
            "range": height,
            "size": size,
            "centre": centre,
            "shown": self.is_shown,
            **display._asdict(),
        }

    def page(self, epoch: int, display: Filter, view: View = PAGE, reference: Channel | None = None) -> Floats:
        """Time outside the recording is NaN."""
        channel = self.channel
        extra, length = _samples_in(_SETTLING_S, channel), _samples_in(view.seconds, channel)
        start = round((epoch * EPOCH_S + view.start_s) * channel.rate_hz) - extra
        signal = _read(channel, start, length + 2 * extra)
        if reference:
            places = (start + np.arange(len(signal))) * (reference.rate_hz / channel.rate_hz)
            first = math.floor(places[0])
            theirs = _read(reference, first, math.ceil(places[-1]) + 1 - first)
            signal -= np.interp(places - first, np.arange(len(theirs)), theirs)
        recorded = np.flatnonzero(~np.isnan(signal))
        if recorded.size and (sections := _sections(display, channel.rate_hz)) is not None:
            # Gaps are bridged, because one NaN would spread through the whole page.
            bridged = np.interp(np.arange(len(signal)), recorded, signal[recorded])
            signal[recorded] = dsp.sosfiltfilt(sections, bridged, padlen=0)[recorded]
        return signal[extra : extra + length].astype(np.float32)

    def _first_scale(self, display: Filter, values: Floats, size: float) -> tuple[float, float]:
        """Returns the value at the middle of the row, and its height. Without a usual one, the row fits the signal."""
        is_envelope = self.channel.rate_hz <= 2 * display.highpass_hz
        if self.channel.in_microvolts and not is_envelope and self.kind != "other":
            return 0, _KINDS[self.kind].range_uv
        if not size:
            return 0, 1
        if self.kind != "other":
            return 0, (4 if is_envelope else 20) * size
        low, middle, high = np.nanpercentile(values, [0.5, 50, 99.5]).tolist()
        return middle, 2.4 * max(high - middle, middle - low) or 1


def _samples_in(seconds: float, channel: Channel) -> int:
    """It rounds as the page does."""
    return max(1, math.floor(seconds * channel.rate_hz + 0.5))


def _read(channel: Channel, start: int, length: int) -> np.ndarray:
    signal = np.full(length, np.nan)
    first, stop = max(0, start), min(len(channel.samples), start + length)
    if first < stop:
        signal[first - start : stop - start] = channel.samples[first:stop]
    return signal


def choose_traces(lead: Channel, channels: Sequence[Channel], unit: str | None = None) -> list[Trace]:
    """Returns the scored lead, the other EEG, the EOG, the chin EMG and the rest. Only a few start as shown."""
    channels = in_true_unit(lead.label, channels, unit) if unit else channels
    channels = [*_derived(channels), *channels]
    if namesakes := [each for each in channels if same_lead(each.label, lead.label)]:
        itself = min(namesakes, key=functools.partial(_unlikeness, lead))
        channels = [each for each in channels if each is not itself]
    signals = [each for each in channels if not NOT_A_SIGNAL.search(each.label)]
    eeg = eeg_labels([lead.label, *(channel.label for channel in channels)])
    # A bare O2 may be oxygen, but then it is not sampled as fast as the EEG.
    eeg += [each.label for each in signals if parse_lead(each.label) == ("O2", None) and each.rate_hz == lead.rate_hz]
    by_kind = {
        "EEG": [lead, *_by_region([each for each in signals if each.label in eeg])],
        "EOG": [each for each in signals if EOG.search(each.label) and each.label not in eeg],
        "EMG": chin_channels(channels),
    }
    taken = {id(channel) for found in by_kind.values() for channel in found}
    by_kind["other"] = [each for each in channels if id(each) not in taken]
    traces, seen = [], Counter[str]()
    for kind, found in by_kind.items():
        for i, channel in enumerate(found):
            seen[label := channel.label] += 1  # the page knows a trace by its label
            label = f"{label} ({seen[label]})" if seen[label] > 1 else label
            traces.append(Trace(channel._replace(label=label), kind, i < _KINDS[kind].most_shown))
    return traces


def _unlikeness(lead: Channel, other: Channel) -> float:
    """It is 0 for the channel that the lead was read from, and tells that from another of the same name."""
    ours, theirs = (_read(each, len(lead.samples) // 2, 256) for each in (lead, other))
    return float(np.nansum(abs(abs(ours) - abs(theirs))))


def _derived(channels: Sequence[Channel]) -> Iterator[Channel]:
    """Yields the AASM's leads, where a file has them backwards, or has their electrodes against one reference."""
    labels = [channel.label for channel in channels]
    for pair in _USUAL_PAIRS:
        with suppress(InputError):
            choice = find_channel("", labels, pair)
            if (choice.is_inverted or choice.minus is not None) and (lead := lead_of(channels, choice)):
                yield lead._replace(label=pair)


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
    sections = [_one_pass_filter(order, hz, kind, rate_hz) for order, hz, kind in cutoffs if hz]
    if notch_hz:
        sections.append(np.concatenate(dsp.iirnotch(notch_hz, 20, rate_hz))[None])
    return np.vstack(sections) if sections else None


def _one_pass_filter(order: int, hz: float, kind: str, rate_hz: float) -> np.ndarray:
    """For zero-phase filtering: its cutoff is moved so that both passes together are 3 dB down at `hz`."""
    stretch = (math.sqrt(2) - 1) ** ((1 if kind == "highpass" else -1) / (2 * order))
    corner = 2 / math.pi * math.atan(stretch * math.tan(math.pi * hz / rate_hz))
    return np.asarray(dsp.butter(order, corner, kind, output="sos"))
