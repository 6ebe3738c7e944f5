"""Finds the channels of a recording that a model reads beside its main lead."""

import dataclasses
import functools
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.recordings.channels import Choice, by_suitability, find_channel, parse_lead, same_lead
from sleepfc_jax.formats.recordings.inputs import CHIN, EOG, KINDS, Input, Inputs, kind_of
from sleepfc_jax.formats.recordings.opening import Channel, open_channels, raw_channels
from sleepfc_jax.formats.recordings.recording import (
    Floats,
    LazySamples,
    Recording,
    exact_rate,
    load_if_short,
    microvolts_per,
    scaled,
)
from sleepfc_jax.stages import EPOCH_S

LIMB = re.compile(
    r"LEG|LIMB|TIB|ARM|BEIN|JAMBE|PIERNA|GAMBA|PLM|(?<![A-Z])([LR]AT|[LR]?TA|BEEN)(?![A-Z])", re.IGNORECASE
)
NOT_A_SIGNAL = re.compile(r"IMP|QUAL|OFF", re.IGNORECASE)
_BIOELECTRIC = re.compile(f"E[ECK]G|^O2$|{EOG.pattern}|{CHIN.pattern}|{LIMB.pattern}", re.IGNORECASE)
_OTHER_MUSCLE = re.compile(r"DIA|INTERCOST|MASS|FDS|HAND|FOOT|DELT|BICEP|SNOR", re.IGNORECASE)
_CHIN_ELECTRODE = re.compile(
    r"(EMG[ _])?([LRC][ _]?)?(?P<stem>[A-Z _]*?(CHIN|KINN|MENT[A-Z]*?)|[A-Z _]*EMG(?=\W?\d|/|[+-]$))"
    r"[ _/-]?(\d|[LRZ+-])?(-(REF|F?PZ|CZ))?",
    re.IGNORECASE,
)
_PLAIN_EMG = re.compile(r"(EMG|REF|[\W\d_])+", re.IGNORECASE)
_LEFT, _RIGHT = "AF9", "AF10"
"""The scalp's electrodes beside the eyes. Under these names, EOG leads are spelt and derived as EEG leads are."""
_EYES = {
    _LEFT: re.compile(
        r"LEFT\W*(EYE|EOG)|L\W*EOG|EOG[\W_]*(LEFT|L|1)(?![A-Z])\)?|(EOG[\W_]*)?(LOC|E-?1)", re.IGNORECASE
    ),
    _RIGHT: re.compile(
        r"RIGHT\W*(EYE|EOG)|R\W*EOG|EOG[\W_]*(RIGHT|R|2)(?![A-Z])\)?|(EOG[\W_]*)?(ROC|E-?2)", re.IGNORECASE
    ),
}
_ISRUC_CHIN, _ISRUC_EYES = "X1", {"ROC-A1", "E2-M1", "ROC"}


def channels_of(source: Any) -> list[Channel]:
    """Of a file or a Raw. An array has none."""
    if isinstance(source, str | os.PathLike):
        return open_channels(Path(source))
    return raw_channels(source, "the Raw") if hasattr(source, "ch_names") else []


def with_labels(inputs: Inputs, named: Sequence[Input], *, only_those: bool = False) -> Inputs:
    """The first of each kind names the model's first input of that kind, and so on. An eye keeps its side's place."""
    unnamed = Input("", is_left_out=only_those)
    by_kind = {kind: [each for each in named if each.kind == kind] for kind in KINDS}
    sides = [next(map(_side, each.prefer), None) for each in inputs.channels if each.kind == "eog"]
    eyes = by_kind["eog"]
    if len(sides) == 2 and len(eyes) in (1, 2) and (side := _side(eyes[0].label)) and sides[0] != side == sides[1]:
        by_kind["eog"] = [eyes[1] if len(eyes) == 2 else unnamed, eyes[0]]
    given = {kind: iter(own) for kind, own in by_kind.items()}
    pairs = ((each, next(given[each.kind], unnamed)) for each in inputs.channels)
    channels = (each._replace(label=own.label, is_left_out=own.is_left_out) for each, own in pairs)
    return dataclasses.replace(inputs, channels=tuple(channels))


def find_others(
    channels: Sequence[Channel], inputs: Inputs, lead: str, unit: str | None = None
) -> list[Channel | None]:
    """Returns a channel for each input but the main lead, or None if there is none. No channel is used twice."""
    channels = in_true_unit(lead, channels, unit) if unit else channels
    labels = [each.label for each in channels]
    channels = [
        own._replace(label=f"{own.label} #{i + 1}") if own.label in labels[:i] else own
        for i, own in enumerate(channels)
    ]
    usable = [each for each in channels if each.type != "bad"]
    finders = {"eeg": _eeg_leads, "eog": _eog_leads, "emg": _chin_leads}
    usual = {kind: list(finders[kind](usable)) for kind in {each.kind for each in inputs.others}}
    found: list[Channel | None] = [None] * len(inputs.others)

    def is_free(channel: Channel) -> bool:
        return not any(same_lead(channel.label, other) for other in (lead, *(own.label for own in found if own)))

    def preferred(wanted: Input) -> Iterable[Channel | None]:
        """In another file, a label such as X1 may be something else."""
        return (_named(usable, label) for label in wanted.prefer if kind_of(label) or not usual[wanted.kind])

    def by_kind(wanted: Input) -> Iterable[Channel | None]:
        if wanted.kind != "eog":
            return usual[wanted.kind]
        taken = [_side(own.label) for own in found if own]
        usual_side = _RIGHT if _LEFT in taken or (wanted.number == 2 and _RIGHT not in taken) else _LEFT
        side = next(filter(None, map(_side, wanted.prefer)), usual_side)
        ranked = sorted(usual["eog"], key=lambda own: (_side(own.label) != side, _side(own.label) is None))
        # Of two eyes, neither may stand in for the other.
        return [own for own in ranked if wanted.number not in (1, 2) or _side(own.label) in (side, None)]

    for i, wanted in enumerate(inputs.others):
        if wanted.label and (own := _named(channels, wanted.label)):
            if not is_free(own):
                raise InputError(
                    wanted.label, f"the channel {own.label!r} would be two of the model's inputs", "Name another."
                )
            found[i] = own
    for candidates in (preferred, by_kind):
        for i, wanted in enumerate(inputs.others):
            if not (wanted.label or wanted.is_left_out or found[i]):
                found[i] = next(filter(is_free, filter(None, candidates(wanted))), None)
    return found


def as_recording(channel: Channel, source: object, epochs: int) -> Recording:
    """It gets the main lead's number of epochs. After a gap, channels at different rates may end a little apart."""
    samples, rate_hz = channel.samples, exact_rate(channel.rate_hz)

    def read(start: int, stop: int) -> Floats:
        part = samples[min(start, len(samples) - 1) : stop]
        return np.pad(part, (0, stop - start - len(part)), "edge")

    return Recording(str(source), channel.label, load_if_short(math.ceil(epochs * EPOCH_S * rate_hz), read), rate_hz)


def no_channel_remedy(labels: Sequence[str], kind: str, flag: str) -> str:
    example = f"If it has another label, name it, as in {flag}{kind}=LABEL"
    return f"{example}. The channels are {listing(list(map(repr, labels)), most=40)}." if labels else f"{example}."


def lead_of(channels: Sequence[Channel], choice: Choice) -> Channel | None:
    """Two channels can be subtracted only if they have the same unit. The difference has the first one's rate."""
    first, name = channels[choice.channel], choice.name([each.label for each in channels])
    if choice.minus is None:
        return first._replace(label=name, samples=scaled(first.samples, -1)) if choice.is_inverted else first
    if first.in_microvolts != (second := channels[choice.minus]).in_microvolts:
        return None
    return first._replace(
        label=name, samples=LazySamples(len(first.samples), functools.partial(_difference, first, second))
    )


def _difference(first: Channel, second: Channel, start: int, stop: int) -> Floats:
    up, down = (exact_rate(first.rate_hz) / exact_rate(second.rate_hz)).as_integer_ratio()
    if up == down:
        return first.samples[start:stop] - second.samples[start:stop]
    import scipy.signal  # it is slow to import, and seldom needed

    # Both channels have a sample at the start of each period. Ten periods on either side cover the filter.
    period = max(0, start // up - 10)
    reference = second.samples[period * down : (stop // up + 11) * down]
    offset = np.median(finite) if (finite := reference[np.isfinite(reference)]).size else 0  # it would leave a ripple
    reference = scipy.signal.resample_poly(reference - offset, up, down, padtype="edge") + offset
    return first.samples[start:stop] - reference.take(np.arange(start, stop) - period * up, mode="clip")


def _named(channels: Sequence[Channel], wanted: str) -> Channel | None:
    labels = [each.label for each in channels]
    attempts = [(labels, wanted)] + [(_eyes_as_scalp(labels), _as_scalp(wanted))] * bool(EOG.search(wanted))
    for names, name in attempts:
        with suppress(InputError):
            return lead_of(channels, find_channel("", names, name))
    return None


def _as_scalp(label: str) -> str:
    renamed = functools.reduce(lambda text, eye: _EYES[eye].sub(f"{eye} ", text), _EYES, label)
    return re.sub("EOG", "", renamed, flags=re.IGNORECASE) if renamed != label else label


def _side(label: str) -> str | None:
    """The eye that the label names first."""
    return side[0] if (side := re.search(f"{_LEFT}|{_RIGHT}", _as_scalp(label))) else None


def _eyes_as_scalp(labels: Sequence[str]) -> list[str]:
    """Keeps only the EOG and the mastoids."""
    return [_as_scalp(label) if EOG.search(label) else label if _is_mastoid(label) else "" for label in labels]


def _is_mastoid(label: str) -> bool:
    """Whether the label is a mastoid against a common reference. The other electrodes then have that reference too."""
    lead = parse_lead(label)
    return bool(lead and lead.electrode.startswith("M") and not (lead.reference or "").startswith("M"))


def _eeg_leads(channels: Sequence[Channel]) -> Iterator[Channel]:
    eeg = [each for each in channels if each.type in ("", "eeg")]
    return filter(None, (_named(eeg, name) for name in by_suitability([each.label for each in eeg], None)))


def _eog_leads(channels: Sequence[Channel]) -> Iterator[Channel]:
    """As the AASM advises, an electrode is referred to the right mastoid if it can be. MNE's types come first."""
    names = _eyes_as_scalp([each.label for each in channels])
    typed = [i for i, each in enumerate(channels) if each.type == "eog"]
    for i in typed or (i for i, each in enumerate(channels) if EOG.search(each.label)):
        if not NOT_A_SIGNAL.search(channels[i].label):
            stored = parse_lead(names[i])
            mastoids = [
                lead_of(channels, Choice(i, j))
                for mastoid in ("M2", "M1")
                for j, name in enumerate(names)
                if stored and _is_mastoid(name) and parse_lead(name) == (mastoid, stored.reference)
            ]
            yield next(filter(None, mastoids), channels[i])


def chin_channels(channels: Sequence[Channel]) -> list[Channel]:
    """Those that name the chin come first, and those that say more than EMG come last: they may be another muscle."""
    labels = {each.label for each in channels}
    muscles = [each for each in channels if each.type == "emg" or CHIN.search(each.label)]
    chins = [each for each in muscles if not any(no.search(each.label) for no in (LIMB, _OTHER_MUSCLE, NOT_A_SIGNAL))]
    unnamed = [each for each in channels if each.label == _ISRUC_CHIN and labels & _ISRUC_EYES]

    def rank(channel: Channel) -> tuple[bool, bool]:
        names_chin = re.search(r"CHIN|KINN|\bKIN\b|MENT", channel.label, re.IGNORECASE)
        return not names_chin, not _PLAIN_EMG.fullmatch(channel.label)

    return sorted(chins, key=rank) or unnamed


def _chin_leads(channels: Sequence[Channel]) -> Iterator[Channel]:
    """Against a common reference, a chin electrode holds much EEG. The difference of two holds little."""
    chins = chin_channels(channels)
    scalp = [lead for each in channels if (lead := parse_lead(each.label))]
    is_common = any(_is_mastoid(each.label) for each in channels) or (
        scalp and not any(lead.reference for lead in scalp)
    )
    electrodes = [_CHIN_ELECTRODE.fullmatch(each.label) for each in chins]
    if is_common and electrodes and (first := electrodes[0]):
        others = [i for i, own in enumerate(electrodes) if i and own and own["stem"].upper() == first["stem"].upper()]
        yield from filter(None, (lead_of(chins, Choice(0, i)) for i in others[:1]))
    yield from chins


def is_bioelectric(label: str) -> bool:
    return bool(parse_lead(label) or _BIOELECTRIC.search(label)) and not NOT_A_SIGNAL.search(label)


def in_true_unit(lead: str, channels: Sequence[Channel], unit: str) -> list[Channel]:
    """`unit` corrects the lead's header. It is also that of the voltages which state the same unit, or no known one."""
    labels, stated = [each.label for each in channels], None
    with suppress(InputError):
        own = labels.index(lead) if lead in labels else find_channel("", labels, lead).channel
        stated = microvolts_per(channels[own].unit)

    def corrected(channel: Channel) -> Channel:
        factor = microvolts_per(channel.unit)
        if factor != stated if factor else not is_bioelectric(channel.label):
            return channel
        samples = scaled(channel.samples, (microvolts_per(unit) or 1) / (factor or 1))
        return channel._replace(samples=samples, in_microvolts=True)

    return list(map(corrected, channels))
