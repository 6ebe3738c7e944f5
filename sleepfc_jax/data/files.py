"""Lists the files and the recordings under a folder."""

import logging
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.recordings.mne_files import companions
from sleepfc_jax.formats.recordings.opening import is_in_bundle, is_recording, may_be_another_recording

log = logging.getLogger(__name__)


def files_under(folder: Path) -> list[Path]:
    """Follows links to folders. Leaves out hidden files, and those that editors and archivers leave behind."""
    files: list[Path] = []
    pending, visited = [folder] if folder.is_dir() else [], set()
    while pending:
        if (real := (current := pending.pop()).resolve()) not in visited:
            visited.add(real)
            for path in current.iterdir():
                if not path.name.startswith((".", "~$", "__MACOSX")):
                    (pending if path.is_dir() else files).append(path)
    return sorted(files, key=lambda path: natural_order(str(path)))


def recordings_in(files: Iterable[Path]) -> list[Path]:
    """A recording that is kept in several files is listed once, by its main file."""
    found = list(filter(is_recording, files))
    parts = parts_of(found)
    return [path for path in found if path not in parts]


def unreadable_warnings(files: Sequence[Path], recordings: Collection[Path]) -> list[str]:
    """Names the files that look like recordings, but are in a format that can't be read."""
    known = {*recordings, *parts_of(recordings)}
    others = (path for path in files if path not in known and may_be_another_recording(path))
    if not (names := list(dict.fromkeys((path.parent if is_in_bundle(path) else path).name for path in others))):
        return []
    return [f"these files may be recordings, but their format can't be read; export them as EDF: {listing(names)}"]


def recordings_among(paths: Iterable[Path]) -> list[Path]:
    """Returns the given files, and the recordings under the given folders. Each is listed once."""
    found: dict[Path, Path] = {}
    for path in paths:
        files = files_under(path)
        within = recordings_in(files) if path.is_dir() else [path]
        for warning in unreadable_warnings(files, within):
            log.warning("%s: %s", path, warning)
        if not within:
            raise InputError(path, "it holds no recordings", "Give EDF, BDF, BrainVision, EEGLAB or FIF files.")
        found |= {file.resolve(): file for file in within}
    return list(found.values())


def natural_order(name: str) -> list[str]:
    """A sort key that puts 2 before 10."""
    return [*(part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)), name]


def parts_of(recordings: Iterable[Path]) -> set[Path]:
    """The other files that belong to these recordings, including a compressed copy beside one."""
    return {part for path in recordings for part in (*companions(path), path.with_name(f"{path.name}.gz"))}
