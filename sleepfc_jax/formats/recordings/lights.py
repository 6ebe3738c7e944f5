"""Finds lights-off and lights-on among annotations."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from sleepfc_jax.formats.files.tables import normalise

_LIGHT = r"(?:lights?|licht(?:er)?|lumieres?|luz|luces) ?"
_OFF = re.compile(rf"{_LIGHT}(?:off|out|aus|eteintes?|apagadas?)\b")
_ON = re.compile(rf"{_LIGHT}(?:on|an|ein|allumees?|encendidas?)\b")
MENTION = re.compile(rb"ight|icht|umi|lu[zc]", re.IGNORECASE)
"""A quick test of raw bytes. Text that it does not match has no annotation of the lights."""


class Lights(NamedTuple):
    """The times in seconds, where they are known."""

    off_s: float | None = None
    on_s: float | None = None

    def or_else(self, other: "Lights") -> "Lights":
        return Lights(*(theirs if ours is None else ours for ours, theirs in zip(self, other, strict=True)))

    def shifted(self, seconds: float, after_s: float = float("-inf")) -> "Lights":
        """Moves the times that are at `after_s` or later."""
        return Lights(*(time if time is None or time < after_s else time + seconds for time in self))


def find_lights(annotations: Iterable[tuple[float, str]]) -> Lights:
    """Takes onsets and texts. Returns the first lights-off, and the last lights-on unless they went off again."""
    texts = [
        (onset_s, normalise(text)) for onset_s, text in annotations if MENTION.search(text.encode(errors="replace"))
    ]
    offs, ons = ([onset_s for onset_s, text in texts if words.search(text)] for words in (_OFF, _ON))
    last_on = max(ons, default=None)
    return Lights(min(offs, default=None), None if last_on is None or last_on <= max(offs, default=0) else last_on)
