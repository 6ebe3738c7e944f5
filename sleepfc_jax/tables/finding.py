"""Finds the nights that the arguments of `sleepfc stats` name, and the files of each."""

import dataclasses
import functools
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sleepfc_jax.data.files import files_under, recordings_in
from sleepfc_jax.data.manifest import Entry, is_manifest, manifest_in, read_entries
from sleepfc_jax.data.pairing import paired_sources
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.recording_id import recording_id
from sleepfc_jax.formats.recordings.opening import is_recording
from sleepfc_jax.formats.stored.night_files import is_table_of_nights, recording_stem
from sleepfc_jax.formats.stored.reviewed_file import ENDING
from sleepfc_jax.tables.grouping import by_night, hypnograms_among, night_key, owner_of, record_of, subject_in_name

_ByNight = dict[Path, list[Path]]


@dataclass(frozen=True, eq=False)
class NightFiles:
    entry: Entry
    hypnograms: Sequence[Path]
    """The files that may hold its stages. Without any, the recording must hold them."""

    @functools.cached_property
    def recording_id(self) -> str:
        recording = self.entry.recording
        return recording_id(recording) if recording and recording.is_file() else owner_of(self.hypnograms)


def find_nights(paths: Sequence[Path], hypnogram_dir: Path | None) -> tuple[list[NightFiles], list[str]]:
    """Returns the nights and any warnings. Each night has its own name."""
    if hypnogram_dir and not hypnogram_dir.is_dir():
        raise InputError(hypnogram_dir, "there is no such folder", "Check --hypnogram-dir.")
    finder = _Finder(hypnogram_dir)
    nights = []
    for path in paths:
        if manifest := manifest_in(path) if path.is_dir() else path if is_manifest(path) else None:
            nights += finder.in_manifest(manifest)
        elif path.is_dir():
            nights += finder.in_folder(path)
        elif not (is_table_of_nights(path) or path.suffix == ".html") or len(paths) == 1:  # as from `scored/*`
            nights.append(finder.of_file(path))
    nights = _with_own_names(_joined(nights))
    return nights, finder.warnings + _repeats(nights)


class _Finder:
    def __init__(self, hypnogram_dir: Path | None) -> None:
        self.warnings: list[str] = []
        self._hypnogram_dir = hypnogram_dir
        self._folders: dict[Path, tuple[_ByNight, _ByNight]] = {}
        self._remote = _nights_among(files_under(hypnogram_dir)) if hypnogram_dir else {}
        self._owners = {key: owner_of(files) for key, files in self._remote.items()}

    def in_manifest(self, manifest: Path) -> list[NightFiles]:
        entries, warnings = read_entries(manifest, self._hypnogram_dir)
        self.warnings += warnings
        names = Counter(night_key(path).name for path in {entry.recording for entry in entries} if path)
        nights = []
        for entry in entries:
            name, recording = Path(entry.name), entry.recording
            remote = self._made_from(recording) if recording else []
            if recording and not remote:
                remote = self._named(name, is_unique=names[night_key(recording).name] == 1)
            # The tables may be published, so they name no folder of the user's machine.
            nights.append(self._night(dataclasses.replace(entry, name=name.name) if name.anchor else entry, remote))
        return nights

    def in_folder(self, folder: Path) -> list[NightFiles]:
        files, sources = files_under(folder), paired_sources(folder, self._hypnogram_dir)
        if manifests := [path.name for path in files if is_manifest(path)]:
            self.warnings.append(
                f"{listing(manifests)} was not used; to use a manifest, give it in place of its folder"
            )
        paired = {path for source in sources for path in source.hypnograms}
        loose = _nights_among([path for path in files if path not in paired])
        keys, nights = Counter(night_key(source.recording) for source in sources), []
        for source in sources:
            key = night_key(source.recording)
            found = hypnograms_among(source.hypnograms) + (loose.pop(key, []) if keys[key] == 1 else [])
            entry = Entry(source.name, subject_in_name(Path(source.name), found), source.recording)
            nights.append(NightFiles(entry, [*found, *self._made_from(source.recording)]))
        for key, found in loose.items():
            place = key.relative_to(folder)
            nights.append(NightFiles(Entry(place.as_posix(), subject_in_name(place, found)), found))
        if not nights:
            raise InputError(folder, "it holds no hypnograms", "Give hypnogram files, a folder of them, or a manifest.")
        return nights

    def of_file(self, path: Path) -> NightFiles:
        key = night_key(path)
        entry = Entry(key.name, subject_in_name(key, [path]))
        if is_recording(path):
            remote = self._made_from(path) or self._named(Path(recording_stem(path)), is_unique=True)
            return self._night(dataclasses.replace(entry, recording=path), remote)
        if path.suffix == ".json" and record_of(path):
            return NightFiles(entry, self._beside(path))
        return self._night(dataclasses.replace(entry, hypnogram=path), [])

    def _night(self, entry: Entry, remote: Sequence[Path]) -> NightFiles:
        if entry.hypnogram:  # only its review can take its place
            others = [*remote, *self._beside(entry.hypnogram)]
            return NightFiles(entry, [entry.hypnogram, *(path for path in others if path.name.endswith(ENDING))])
        return NightFiles(entry, remote or (self._beside(entry.recording) if entry.recording else []))

    def _beside(self, path: Path) -> list[Path]:
        if path.parent not in self._folders:
            files = sorted(filter(Path.is_file, path.parent.iterdir())) if path.parent.is_dir() else []
            self._folders[path.parent] = _nights_among(files), by_night(recordings_in(files))
        (hypnograms, recordings), key, stem = self._folders[path.parent], night_key(path), recording_stem(path)
        found = [file for each in dict.fromkeys([key, path.with_name(stem)]) for file in hypnograms.get(each, [])]
        if len(recordings.get(key, ())) > 1:  # then an ending such as _eeg tells two nights apart
            return [file for file in found if file.stem.removesuffix(".reviewed").removesuffix("-hypnogram") == stem]
        return found

    def _made_from(self, recording: Path) -> list[Path]:
        """`score` gives some nights a longer name, so its files are found by the recording's id."""
        own = recording_id(recording) if self._remote and recording.is_file() else None
        keys = [key for key, owner in self._owners.items() if owner == own]
        keys = [key for key in keys if key.name == recording_stem(recording)] or keys
        return [path for key in keys for path in self._remote[key]]

    def _named(self, place: Path, *, is_unique: bool) -> list[Path]:
        """Returns the files at the same place under the folder of hypnograms, or else those of a unique name."""
        names = place.name, night_key(place.with_name(f"{place.name}.edf")).name
        keys = [key for key, owner in self._owners.items() if key.name in names and not owner]
        mirrored = [key for key in keys if self._hypnogram_dir and key.parent == self._hypnogram_dir / place.parent]
        found = mirrored or (keys if is_unique and len(keys) == 1 else [])
        return self._remote[found[0]] if found else []


def _nights_among(files: Sequence[Path]) -> _ByNight:
    return by_night(hypnograms_among(files, recordings_in(files)))


def _joined(nights: Sequence[NightFiles]) -> list[NightFiles]:
    """Joins what different arguments or folders say of one night. A manifest's rows are never joined to each other."""
    ranked = sorted(range(len(nights)), key=lambda i: (not nights[i].entry.line, not nights[i].entry.recording))
    kept: dict[int, NightFiles] = {}
    known: dict[object, list[int]] = defaultdict(list)
    for i in ranked:
        night, entry = nights[i], nights[i].entry
        marks: list[object] = [night_key(path).resolve() for path in night.hypnograms]
        if entry.recording:
            marks = [entry.recording.resolve(), *marks]
        # Two recordings are two nights, even if one is a copy of the other.
        own = [] if entry.line else marks[:1] if entry.recording else [*marks, night.recording_id]
        if (first := next((known[mark][0] for mark in own if len(set(known[mark])) == 1), None)) is not None:
            files = {path.resolve(): path for path in [*kept[first].hypnograms, *night.hypnograms]}
            chosen = kept[first].entry.line and kept[first].entry.hypnogram
            kept[first] = kept[first] if chosen else NightFiles(kept[first].entry, list(files.values()))
            continue
        kept[i] = night
        for mark in [*marks, night.recording_id] if entry.recording else marks:
            known[mark].append(i)
    return [kept[i] for i in sorted(kept)]


def _with_own_names(nights: Sequence[NightFiles]) -> list[NightFiles]:
    seen: Counter[str] = Counter()
    named = []
    for night in nights:
        seen[name := night.entry.name] += 1
        entry = dataclasses.replace(night.entry, name=f"{name} ({seen[name]})")
        named.append(NightFiles(entry, night.hypnograms) if seen[name] > 1 else night)
    return named


def _repeats(nights: Sequence[NightFiles]) -> list[str]:
    """A file may be listed twice with other lights, as for the two halves of a night."""
    names = defaultdict(list)
    for night in nights:
        source = night.recording_id or tuple(path.resolve() for path in night.hypnograms)
        if source:
            names[source, night.entry.lights_off, night.entry.lights_on].append(night.entry.name)
    return [f"{listing(each)} seem to be the same night, but each is counted" for each in names.values() if each[1:]]
