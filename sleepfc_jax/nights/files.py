"""Lists the files under a folder, and tells the recordings from the rest."""

import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from sleepfc_jax.errors import listing
from sleepfc_jax.formats.recordings.mne_files import companions
from sleepfc_jax.formats.recordings.opening import is_in_bundle, is_recording, may_be_another_recording, other_channels
from sleepfc_jax.formats.stored.run_folder import RunFolder

_PLACEHOLDER = re.compile(r"\.?(.+\.\w+)\.(icloud|cloud|nextcloud|owncloud)")
_NEVER_HYPNOGRAMS = {".html", ".pdf", ".png", ".jpg", ".md5", ".bak", ".log", ".doc", ".docx", ".zip"}


def files_under(folder: Path) -> list[Path]:
    """Follows links to folders. Leaves out our runs, hidden files, and what editors and archivers leave behind."""
    files: list[Path] = []
    pending, visited = [folder] if folder.is_dir() else [], set()
    while pending:
        current = pending.pop()
        is_run = current != folder and RunFolder(current).fold(0).path.is_dir() and RunFolder(current).config.is_file()
        if (real := current.resolve()) not in visited and not is_run:
            visited.add(real)
            for path in current.iterdir():
                if not path.name.startswith((".", "~$", "__MACOSX")) or _PLACEHOLDER.fullmatch(path.name):
                    (pending if path.is_dir() else files).append(path)
    return sorted(files, key=lambda path: natural_order(str(path)))


def recordings_in(files: Iterable[Path]) -> list[Path]:
    """A recording that is kept in several files is listed once, by its main file."""
    found = [path for path in files if is_recording(path) and not _PLACEHOLDER.fullmatch(path.name)]
    parts = _parts_of(found)
    return [path for path in found if path not in parts]


def possible_hypnograms(files: Sequence[Path], recordings: Sequence[Path]) -> list[Path]:
    taken = {*recordings, *_parts_of(recordings)}
    others = (path for path in files if path not in taken and path.suffix.lower() not in _NEVER_HYPNOGRAMS)
    return [path for path in others if not (_PLACEHOLDER.fullmatch(path.name) or may_be_another_recording(path))]


def unreadable_warnings(files: Sequence[Path], recordings: Collection[Path]) -> list[str]:
    """Names the files that look like recordings in a format that can't be read, and those that are not on the disk."""
    known = {*recordings, *_parts_of(recordings)}
    others = (path for path in files if path not in known and may_be_another_recording(path))
    found = {
        "these files may be recordings, but their format can't be read; export them as EDF": list(
            dict.fromkeys((path.parent if is_in_bundle(path) else path).name for path in others)
        ),
        "these files are only cloud placeholders, and were left out; download them first": [
            match[1] for path in files if (match := _PLACEHOLDER.fullmatch(path.name))
        ],
    }
    return [f"{text}: {listing(names)}" for text, names in found.items() if names]


def recording_stem(recording: Path) -> str:
    """The file's name without its extension, which may be a double one such as `.edf.gz`."""
    return Path(recording.stem).stem if recording.suffix.lower() == ".gz" else recording.stem


def natural_order(name: str) -> list[str]:
    """A sort key that puts 2 before 10."""
    return [*(part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)), name]


def _parts_of(recordings: Iterable[Path]) -> set[Path]:
    """The other files that belong to these recordings, including a compressed copy beside one."""
    return {
        part
        for path in recordings
        for part in (*companions(path), *other_channels(path), path.with_name(f"{path.name}.gz"))
    }
