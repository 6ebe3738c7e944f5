"""The nights that one `sleepfc review` serves."""

import itertools
import logging
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sleepfc_jax.errors import InputError, describe, explaining_memory
from sleepfc_jax.formats.recording_id import recording_id
from sleepfc_jax.formats.stored.night_files import OutputFolder, recording_stem
from sleepfc_jax.formats.stored.reviewed_file import ENDING, read_review, reviews_among
from sleepfc_jax.review.model_scoring import scored_names
from sleepfc_jax.review.night import OpenNight, Settings

_KEPT_OPEN = 3

log = logging.getLogger(__name__)


class Folder:
    def __init__(self, recordings: Sequence[Path], settings: Settings) -> None:
        self._recordings, self._settings = recordings, settings
        self.names = _names(recordings, settings.out)
        self._open: dict[int, OpenNight] = {}
        self._lock = threading.Lock()

    def night(self, number: int) -> OpenNight:
        """Opens the night if need be. The one that was used longest ago is closed, which loses nothing."""
        with self._lock, explaining_memory(self._recordings[number]):
            night = self._open.pop(number, None)
            self._open[number] = night or OpenNight(self._recordings[number], self.names[number], self._settings)
            if len(self._open) > _KEPT_OPEN:
                del self._open[next(iter(self._open))]
            return self._open[number]

    def progress(self) -> list[dict[str, Any]]:
        """Returns a row for each night, without opening any recording."""
        return [{"name": name} | _progress(self._settings.out / f"{name}{ENDING}") for name in self.names]


def _progress(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {}
    try:
        review = read_review(path)
    except (InputError, OSError) as error:
        return {"error": describe(error)}
    return {"checked": int(review.checked.sum()), "epochs": len(review.checked)}


def _names(recordings: Sequence[Path], out: Path) -> list[str]:
    """A night keeps the name of its review, wherever the recording has moved. Others are named as by `score`."""
    reviews = reviews_among(sorted(out.iterdir()))
    owners = {path.name.removesuffix(ENDING): review.recording_id for path, review in reviews.items()}
    ids = [recording_id(path) if path.is_file() else None for path in recordings]
    usual = OutputFolder(out, (), recordings).names(recordings, quiet=True)
    scored = {owner: name for name, owner in reversed(scored_names(out).items())}
    usual = [
        scored.get(own, name) if own and name != recording_stem(path) else name
        for path, own, name in zip(recordings, ids, usual, strict=True)
    ]
    # Copies of one recording have one id, so the nights whose name also fits choose first.
    names = {i: usual[i] for i, own in enumerate(ids) if owners.get(usual[i], own) in (own, "") and usual[i] in owners}
    for i, own in enumerate(ids):
        if i not in names:
            taken = {name.casefold() for name in names.values()}
            moved = (name for name, owner in owners.items() if owner == own)
            numbered = (f"{usual[i]}-{number}" for number in itertools.count(2))
            fresh = (name for name in itertools.chain([usual[i]], numbered) if name not in owners)
            names[i] = next(name for name in itertools.chain(moved, fresh) if name.casefold() not in taken)
        if names[i] != recording_stem(recordings[i]):
            log.warning("%s: its review is named %s%s", recordings[i], names[i], ENDING)
    return [names[i] for i in range(len(recordings))]
