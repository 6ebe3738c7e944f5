"""The CSV and JSON files of a scored night, and the marks by which our own results are recognised."""

import codecs
import csv
import datetime as dt
import hashlib
import itertools
import json
import logging
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats import ENDINGS
from sleepfc_jax.formats.files.tables import read_csv
from sleepfc_jax.formats.recordings.lights import Lights
from sleepfc_jax.formats.stored.run_folder import PROBABILITY_COLUMNS
from sleepfc_jax.stages import EPOCH_S, UNSCORED, Stages, stage_codes

NIGHT_COLUMNS = ("epoch", "onset_s", "stage", "confidence", *PROBABILITY_COLUMNS, "flag")
SCORER = "sleepfc-jax"
SCORE_COMMAND = "`sleepfc score`"
NIGHT_FORMAT = "sleepfc-night"
SUMMARY_COLUMNS = ("recording", "output")
NIGHTS_COLUMNS = ("night", "subject", "group", "reviewed_share")
GROUP_COLUMNS = ("group", "statistic")
_MARKS = {
    ".csv": ",".join(NIGHT_COLUMNS),
    ".json": f'"format": "{NIGHT_FORMAT}"',
    ".edf": f" {SCORER} ",
    ".html": f'<meta name="generator" content="{SCORER}">',
}


log = logging.getLogger(__name__)


class NightTable(NamedTuple):
    stages: Stages
    probabilities: NDArray[np.float32]
    flags: list[str]
    corrected: NDArray[np.bool_]
    """The epochs whose stage is not the model's. Their confidence is still that of the model's stage."""


def read_night_table(path: Path) -> NightTable | None:
    """Returns None if more than the stages has been changed."""
    try:
        rows = list(read_csv(path))
        has_extra_cells = path.read_bytes().count(b",") != (len(rows) + 1) * (len(NIGHT_COLUMNS) - 1)
        if not rows or tuple(rows[0]) != NIGHT_COLUMNS or has_extra_cells:
            return None
        stages, flags = stage_codes(row["stage"] for row in rows), [row["flag"] for row in rows]
        numbers = np.array(
            [[row[name] or "nan" for name in NIGHT_COLUMNS[:2] + NIGHT_COLUMNS[3:-1]] for row in rows], float
        )
    except (ValueError, csv.Error):
        return None
    places, confidence, probabilities = numbers[:, :2], numbers[:, 2], numbers[:, 3:]
    has_signal = ~np.isin(flags, ("gap", "flat"))
    if not (
        np.array_equal(places, np.arange(len(rows))[:, None] * [1, EPOCH_S])
        and set(flags) <= {"", "gap", "flat", "clipped"}
        and np.array_equal(abs(probabilities.sum(1) - 1) < 1e-4, has_signal)
    ):
        return None
    is_models = (stages != UNSCORED) & (probabilities[np.arange(len(rows)), stages] == confidence)
    corrected = np.where(has_signal, ~is_models, stages != UNSCORED)
    return NightTable(stages, probabilities.astype(np.float32), flags, corrected)


def is_edited(path: Path) -> bool:
    table = read_night_table(path)
    return table is None or bool(table.corrected.any())


def is_model_output(path: Path) -> bool:
    return path.suffix in _MARKS and _MARKS[path.suffix] in _start(path)


def is_table_of_nights(path: Path) -> bool:
    """Whether it is the summary of `score`, or one of the tables of `stats`."""
    headings = tuple(",".join(columns) for columns in (SUMMARY_COLUMNS, NIGHTS_COLUMNS, GROUP_COLUMNS))
    return path.suffix == ".csv" and _start(path).startswith(headings)


def recording_stem(recording: Path) -> str:
    """The file's name without its extension, which may be a double one such as `.edf.gz`."""
    return Path(recording.stem).stem if recording.suffix.lower() == ".gz" else recording.stem


def source_id(recording: Path) -> str:
    """Returns an id that distinguishes recordings with the same name, without revealing their paths."""
    return hashlib.sha256(bytes(recording.resolve())).hexdigest()[:12]


class OutputFolder:
    def __init__(self, path: Path, formats: Collection[str], inputs: Iterable[os.PathLike[str]]) -> None:
        if path.is_file():
            raise InputError(path, "it is a file", "Name a folder for the results.")
        self._path, self._formats = path, formats
        self._inputs = {Path(each).resolve() for each in inputs}

    def files(self, name: str) -> dict[str, Path]:
        return {kind: self._path / f"{name}{ENDINGS[kind]}" for kind in self._formats}

    def warn_of_leftovers(self, names: Iterable[str]) -> None:
        """Files in the formats that were not asked for are kept, because someone may have worked on them."""
        endings = [ending for kind, ending in ENDINGS.items() if kind not in self._formats]
        files = [name + ending for name in names for ending in endings]
        if kept := [file for file in files if is_model_output(self._path / file)]:
            log.warning(
                "%s: these files are from an earlier scoring, and may disagree with the new ones: %s. "
                "Delete them, or score again to all the formats",
                self._path,
                listing(kept, 4),
            )

    def summary(self) -> Path:
        def is_free(path: Path) -> bool:
            return not path.exists() or _start(path).startswith(",".join(SUMMARY_COLUMNS))

        return next(path for name in _numbered("summary") if is_free(path := self._path / f"{name}.csv"))

    def names(self, recordings: Sequence[Path], *, quiet: bool = False) -> list[str]:
        """Returns an output name for each recording, which is normally its file name without the extension.

        If two recordings have the same name, ignoring letter case, each gets its folder's name as a prefix.
        """
        stems = list(map(recording_stem, recordings))
        counts = Counter(stem.casefold() for stem in stems)
        names: list[str] = []
        taken: set[str] = set()
        for path, stem in zip(recordings, stems, strict=True):
            wanted = f"{path.absolute().parent.name}-{stem}" if counts[stem.casefold()] > 1 else stem
            name = self._first_free(wanted, source_id(path), taken)
            if name != stem and not quiet:
                log.warning("%s: its results are named %s, so that no other file is replaced", path, name)
            taken.add(name.casefold())
            names.append(name)
        return names

    def free_name(self, wanted: str, source: str) -> str:
        """Returns an available name for the results of one night. `source` is the `source_id` of its recording."""
        name = self._first_free(wanted, source, set())
        if name != wanted:
            log.warning("%s: its results are named %s, so that no other file is replaced", wanted, name)
        return name

    def _first_free(self, wanted: str, source: str, taken: set[str]) -> str:
        safe = re.sub(r"[\x00-\x1f/\\]", "_", wanted).encode(errors="replace")[:220].decode(errors="ignore")
        reserved = "summary", self.summary().stem
        return next(
            name
            for name in _numbered(safe)
            if name.casefold() not in taken and name.casefold() not in reserved and self._is_free(name, source)
        )

    def _is_free(self, name: str, source: str) -> bool:
        record = self._path / f"{name}.json"
        if is_model_output(record) and source not in _start(record):
            return False
        existing = [path for path in self.files(name).values() if path.exists()]
        return not name.endswith(".reviewed") and all(map(self._may_replace, existing))

    def _may_replace(self, path: Path) -> bool:
        if not is_model_output(path) or path.resolve() in self._inputs:
            return False
        if path.suffix == ".csv" and is_edited(path):
            log.warning("%s has been edited, so it is kept", path)
            return False
        return True


def _numbered(name: str) -> Iterable[str]:
    return itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))


def _start(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return file.read(256).removeprefix(codecs.BOM_UTF8).decode("latin-1")


class NightRecord(NamedTuple):
    recording_id: str
    """It is empty in the files of earlier releases."""
    simulated: bool
    start_time: dt.time | None
    lights: Lights
    leads: list[str]
    models: list[dict[str, str]]
    warnings: list[str]


def read_night_record(path: Path) -> NightRecord | None:
    """Returns None if the file is missing, damaged or of another kind. A night's other files can do without it."""
    if not (path.suffix == ".json" and is_model_output(path)):
        return None
    try:
        record = json.loads(path.read_bytes())
        return NightRecord(
            str(record.get("recording_id", "")),
            bool(record["simulated"]),
            dt.time.fromisoformat(record["start_time"]) if record["start_time"] else None,
            Lights(float(record["lights_off_s"]), float(record["lights_on_s"])),
            record["channel"].split(", "),
            [{key: str(model[key]) for key in ("file", "name")} for model in record["models"]],
            list(map(str, record["warnings"])),
        )
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
