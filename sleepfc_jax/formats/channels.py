"""Finds the channels of a recording that make up a lead."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from sleepfc_jax.errors import InputError, listing

_SCALP = r"(?:FP|AF|FT|FC|TP|CP|PO|F|C|T|P|O)(?:Z|10|[1-9])"
_LEAD = re.compile(rf"({_SCALP}|[AM][12])({_SCALP}|[AM]1[AM]2|[AM][12]|AVG|AV|C?LE)?")
_NOT_EEG = re.compile(r"E[CKOM]G|CHIN|LEG|\b(?:[LR]OC|E[12])(?:\b|[AM]\d)", re.IGNORECASE)
_REGIONS = ("C4", "C3", "CZ", "F4", "F3", "FZ", "FPZ")
"""In order of preference: central leads show spindles best, and frontal ones slow waves."""


class Lead(NamedTuple):
    electrode: str
    reference: str | None


class Choice(NamedTuple):
    """The index of a channel, and of a second one to subtract from it if the lead has to be derived."""

    channel: int
    minus: int | None = None


def parse_lead(label: str) -> Lead | None:
    """Reads `EEG C4-M1`, `C4:A1` and `c4a1` as one lead. Ear and mastoid references count as the same."""
    letters = re.sub(r"EEG|REF|[^A-Z0-9]", "", label.upper())
    if not (match := _LEAD.fullmatch(letters)):
        return None
    electrode, reference = (re.sub(r"A(?=\d)", "M", name or "") for name in match.groups())
    return Lead(electrode, reference or None)


def same_lead(first: str, second: str) -> bool:
    return (parse_lead(first) or _plain(first)) == (parse_lead(second) or _plain(second))


def find_channel(source: object, labels: Sequence[str], wanted: str) -> Choice:
    """Finds a lead by exact name, then by any other spelling, then as the difference of two channels.

    `#2` means the second channel.
    """
    if (number := re.fullmatch(r"#(\d{1,4})", wanted)) and 1 <= int(number[1]) <= len(labels):
        return Choice(int(number[1]) - 1)
    for matches in (
        [Choice(i) for i, label in enumerate(labels) if label == wanted],
        [Choice(i) for i, label in enumerate(labels) if same_lead(label, wanted)],
        _derivations(labels, parse_lead(wanted)),
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise _no_channel(source, labels, f"{wanted!r} matches more than one channel")
    raise _no_channel(source, labels, f"it has no channel {wanted!r}")


def choose_lead(source: object, labels: Sequence[str], prefer: str | None = None) -> str:
    """Returns the lead to use if the user names none: `prefer` if it is available, and otherwise the best EEG."""
    for wanted in filter(None, (prefer, "C4-M1", "C3-M2", "F4-M1", "F3-M2", "Fpz-Cz")):
        if any(same_lead(label, wanted) for label in labels) or _derivations(labels, parse_lead(wanted)):
            return wanted

    def rank(label: str) -> tuple[int, bool]:
        lead = parse_lead(label)
        if lead and lead.electrode in _REGIONS:
            return _REGIONS.index(lead.electrode), lead.reference is None
        # O2 or P1 alone may mean oxygen or a pressure. SHHS calls its main lead just EEG.
        return len(_REGIONS) + (not _says_eeg(label)), _plain(label) != "eeg"

    if candidates := [label for label in labels if _is_eeg(label)]:
        return min(candidates, key=rank)
    raise _no_channel(source, labels, "none of its channels has an EEG name")


def _derivations(labels: Sequence[str], lead: Lead | None) -> list[Choice]:
    """Returns the pairs of channels that record the lead's two electrodes against the same reference."""
    if lead is None or lead.reference is None:
        return []
    stored = [(i, parsed) for i, label in enumerate(labels) if (parsed := parse_lead(label))]
    return [
        Choice(i, j)
        for i, first in stored
        if first.electrode == lead.electrode
        for j, second in stored
        if second == (lead.reference, first.reference)
    ]


def _says_eeg(label: str) -> bool:
    return "EEG" in label.upper() or bool((lead := parse_lead(label)) and lead.reference)


def _is_eeg(label: str) -> bool:
    if lead := parse_lead(label):
        return not lead.electrode.startswith("M") and (_says_eeg(label) or lead.electrode not in ("O2", "PO2"))
    return "EEG" in label.upper() and not _NOT_EEG.search(label)


def _plain(label: str) -> str:
    return "".join(label.casefold().split())


def _no_channel(source: object, labels: Sequence[str], cause: str) -> InputError:
    channels = listing([f"#{i} {label!r}" for i, label in enumerate(labels, 1)], most=40)
    return InputError(source, cause, f"Choose by name or number with --channel (or data.channel): {channels}.")
