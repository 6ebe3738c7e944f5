"""The nights that one `sleepfc review` serves."""

import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sleepfc_jax.errors import InputError, describe, explaining_memory
from sleepfc_jax.formats.stored.reviewed_file import ENDING, read_review
from sleepfc_jax.nights.results import ResultsFolder
from sleepfc_jax.review.night import OpenNight, Settings

_KEPT_OPEN = 3


class Folder:
    def __init__(self, recordings: Sequence[Path], settings: Settings) -> None:
        self._recordings, self._settings = recordings, settings
        self.names = ResultsFolder(settings.out).review_names(recordings)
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
