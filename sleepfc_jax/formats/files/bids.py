"""BIDS file names, and the rule by which one file applies to another."""

import re
from pathlib import Path
from typing import NamedTuple

_MOST_LEVELS = 4
"""A file lies at most this deep: the dataset's root, the subject, the session and the type of data."""


class BidsName(NamedTuple):
    entities: frozenset[tuple[str, str]]
    """Such as ("sub", "01") and ("task", "sleep")."""
    suffix: str

    @classmethod
    def of(cls, path: Path) -> "BidsName":
        *parts, suffix = path.name.partition(".")[0].split("_")
        matches = (re.fullmatch(r"([a-z]+)-(.+)", part) for part in parts)
        return cls(frozenset((m[1], m[2]) if m else ("", part) for m, part in zip(matches, parts, strict=True)), suffix)

    def get(self, key: str) -> str | None:
        return dict(self.entities).get(key)

    def without(self, *keys: str) -> frozenset[tuple[str, str]]:
        return frozenset(entity for entity in self.entities if entity[0] not in keys)


def inherited(path: Path, ending: str) -> list[Path]:
    """The files such as `*events.json` that apply to `path`, from the most general to the most specific.

    A file applies if it is in the same folder or above it, and `path` has every entity that is in its name.
    """
    own, found = BidsName.of(path), []
    for folder in path.absolute().parents[:_MOST_LEVELS]:
        names = {each: BidsName.of(each) for each in folder.glob(f"*{ending}") if not each.name.startswith(".")}
        applying = [each for each, name in names.items() if name.entities <= own.entities]
        applying = [each for each in applying if each.name == ending or each.name.endswith(f"_{ending}")]
        found += sorted(applying, key=lambda each: -len(names[each].entities))
        is_root = (folder / "dataset_description.json").exists()
        if is_root or not any(part.startswith("sub-") for part in folder.parts[-3:]):
            break
    return found[::-1]
