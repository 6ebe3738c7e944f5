"""A model's inputs, as `data.inputs` names them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.recordings.channels import parse_lead

KINDS = ("eeg", "eog", "emg")
EOG = re.compile(r"EOG|EYE|\b(?:[LR]OC|E-?[12])(?:\b|_|[AM]\d)", re.IGNORECASE)
CHIN = re.compile(r"(?<!MA)CHIN|KINN|\bKIN\b|(?<![A-Z])(SUB)?MENT|EMG", re.IGNORECASE)
_MOST_INPUTS = 32


class Input(NamedTuple):
    kind: str
    label: str = ""
    """The channel that the user has named. Without one, it is found by its kind."""
    prefer: tuple[str, ...] = ()
    """The leads that a model was trained on."""
    number: int = 0
    """Counted from 1 among the inputs of its kind. It is 0 if there is only one."""
    is_left_out: bool = False
    """Whether the model is to be evaluated without it."""

    @property
    def name(self) -> str:
        which = repr(self.label) if self.label else f"number {self.number}" if self.number else ""
        return f"{self.kind.upper()} {which}".strip()


@dataclass(frozen=True)
class Inputs:
    """The first EEG is the main lead. It decides which epochs are staged, and the night is adapted to by it."""

    channels: tuple[Input, ...] = (Input("eeg"),)
    may_be_missing: bool = True
    """Whether the model does without the other channels, because it was trained with channel dropout."""

    @classmethod
    def parse(cls, text: str, *, may_be_missing: bool = True) -> "Inputs":
        channels = tuple(map(parse_input, text.split(","))) if text.strip() else cls.channels
        if "eeg" not in (each.kind for each in channels):
            remedy = "Add eeg. To train on one other channel alone, name it in data.channel."
            raise InputError("data.inputs", f"{text!r} has no EEG", remedy)
        named = [each.label.casefold() for each in channels if each.label]
        if len(set(named)) < len(named) or len(channels) > _MOST_INPUTS:
            raise InputError("data.inputs", f"{text!r} has a channel twice, or over {_MOST_INPUTS}", "List each once.")
        return cls(channels, may_be_missing)

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(each.kind for each in self.channels)

    @property
    def position(self) -> int:
        """The main lead's place among the inputs."""
        return self.kinds.index("eeg")

    @property
    def main(self) -> Input:
        return self.channels[self.position]

    @property
    def others(self) -> tuple[Input, ...]:
        return tuple(
            each._replace(number=self.kinds[: i + 1].count(each.kind) * (self.kinds.count(each.kind) > 1))
            for i, each in enumerate(self.channels)
            if i != self.position
        )


def named_input(text: str) -> Input | None:
    """Reads `KIND=LABEL`."""
    kind, is_named, label = (part.strip() for part in text.partition("="))
    return Input(kind.lower(), label) if is_named and kind.lower() in KINDS else None


def parse_input(text: str) -> Input:
    if (text := text.strip()).lower() in KINDS:
        return Input(text.lower())
    if found := named_input(text):
        return found
    if kind := kind_of(text):
        return Input(kind, text)
    remedy = (
        f"Give {', '.join(KINDS)} or a label, with commas between them. Give an unusual label its kind, as in emg=X5."
    )
    raise InputError("data.inputs", f"{text!r} does not say what kind of channel it is", remedy)


def kind_of(label: str) -> str | None:
    is_eeg = parse_lead(label) or "EEG" in label.upper()
    return "eog" if EOG.search(label) else "emg" if CHIN.search(label) else "eeg" if is_eeg else None


def split_channels(names: Iterable[str | None]) -> tuple[list[str], list[str]]:
    """Sorts the values of `--channel` into leads to score, and `KIND=LABEL` for a model's other inputs."""
    given = list(filter(None, names))
    return [name for name in given if not named_input(name)], [name for name in given if named_input(name)]
