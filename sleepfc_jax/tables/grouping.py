"""Groups files by the night that they belong to."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from sleepfc_jax.data.manifest import is_manifest
from sleepfc_jax.data.pairing import night_stem, possible_hypnograms, subject_of
from sleepfc_jax.formats.stored.night_files import NightRecord, is_model_output, is_table_of_nights, read_night_record
from sleepfc_jax.formats.stored.reviewed_file import ENDING, reviews_among

_METADATA = re.compile(
    r"(readme|license|licence|changes|records|sha\d+sums)(\..*)?|.*\.(md|py|r|ipynb|svg|vmrk)|dataset_description\.json"
    r"|participants\.(tsv|json)|.*_(channels|electrodes|scans|sessions)\.(tsv|json)|(sub|task)-.*\.json|model\.npz",
    re.IGNORECASE,
)
_SLEEP_EDF = re.compile(r"(SC4\d\d|ST7\d\d)\d[A-Z][A-Z0-9]")


def hypnograms_among(files: Sequence[Path], recordings: Sequence[Path] = ()) -> list[Path]:
    return [
        path
        for path in possible_hypnograms(files, recordings)
        if not (_METADATA.fullmatch(path.name) or is_table_of_nights(path) or is_manifest(path))
        and not (path.suffix == ".json" and is_model_output(path))
    ]


def is_ours(path: Path) -> bool:
    """Whether `score` or `review` wrote it."""
    return is_model_output(path) or ".reviewed." in path.name


def night_key(path: Path) -> Path:
    """Returns the path that all the files of one night share. Sleep-EDF's differ in the letter of the scorer."""
    if is_ours(path):  # its name is already unique, so no ending may be cut from it
        stem = path.stem.removesuffix(".reviewed")
        return path.with_name(stem.removesuffix("-hypnogram") if path.suffix == ".edf" else stem)
    stem = night_stem(path)
    return path.with_name(stem[:7] if _SLEEP_EDF.fullmatch(stem) else stem)


def by_night(files: Sequence[Path]) -> dict[Path, list[Path]]:
    groups = defaultdict(list)
    for path in files:
        groups[night_key(path)].append(path)
    return dict(groups)


def subject_in_name(key: Path, hypnograms: Sequence[Path]) -> str:
    is_sleep_edf = _SLEEP_EDF.match(f"{key.name}0")
    return key.name[:5] if is_sleep_edf else subject_of(key, hypnograms) or ""


def record_of(path: Path) -> NightRecord | None:
    """Returns the JSON file that `score` wrote for the same night, if the file is from `score` or `review`."""
    return read_night_record(path.with_name(f"{night_key(path).name}.json")) if is_ours(path) else None


def owner_of(files: Sequence[Path]) -> str:
    """Returns the id of the recording that a night's files were made from, if they say so."""
    reviews = reviews_among([path for path in files if path.name.endswith(ENDING)])
    ids = [review.recording_id for review in reviews.values()]
    ids += [record.recording_id for path in files if (record := record_of(path))]
    return next(filter(None, ids), "")
