"""Finds the nights that files, folders and manifests name, with the files of each."""

import functools
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram
from sleepfc_jax.formats.recordings.opening import is_recording, other_channels
from sleepfc_jax.formats.stored.events_file import is_events_file
from sleepfc_jax.formats.stored.night_files import is_table_of_nights
from sleepfc_jax.nights.files import (
    files_under,
    natural_order,
    possible_hypnograms,
    recording_stem,
    recordings_in,
    unreadable_warnings,
)
from sleepfc_jax.nights.manifest import check_headings, is_manifest, lists_recordings, manifest_in, read_manifest
from sleepfc_jax.nights.night import Night, signal_file
from sleepfc_jax.nights.pairing import is_another_task, is_beside_bids_data, is_second_form, night_key, pair, subject_of
from sleepfc_jax.nights.results import ResultsFolder, is_result, is_reviewed, is_stale, result_name

_METADATA = re.compile(
    r"(readme|license|licence|changes|records|sha\d+sums)(\..*)?|.*\.(md|py|r|ipynb|svg|vmrk)|dataset_description\.json"
    r"|participants\.(tsv|json)|.*_(channels|electrodes|scans|sessions)\.(tsv|json)|(sub|task)-.*\.json|model\.npz",
    re.IGNORECASE,
)
_MOST_TRIED, _LARGEST_TRIED = 200, 5_000_000
"""These bound the work of seeing whether a folder's other files are hypnograms."""


class Found(NamedTuple):
    nights: list[Night]
    warnings: list[str]


def find_nights(
    paths: Sequence[Path], hypnogram_dir: Path | None = None, skips: Callable[[Path], bool] | None = None
) -> Found:
    """Finds the nights that have stages, with or without their recordings. Each gets a name of its own."""
    search = _Search(hypnogram_dir, with_results=True, skips=skips)
    for path in paths:
        if path.is_dir() or is_manifest(path) or is_recording(path):
            before = len(search.nights)
            search.add(path)
            if path.is_dir():
                search.add_unpaired(path)
            if len(search.nights) == before:
                raise InputError(
                    path, "it holds no hypnograms", "Give hypnogram files, a folder of them, or a manifest."
                )
        elif len(paths) == 1 or not (
            is_table_of_nights(path) or is_events_file(path) or path.suffix == ".html"
        ):  # as from `scored/*`
            search.add_hypnogram(path)
    nights, seen = [], Counter[str]()
    for night in search.finish():
        # The tables may be published, so they name no folder of the user's machine.
        seen[name := Path(night.name).name if Path(night.name).anchor else night.name] += 1
        name = f"{name} ({seen[name]})" if seen[name] > 1 else name
        nights.append(replace(night, name=name, subject=night.subject or name))
    return Found(nights, search.warnings + search.orphans(nights))


def find_recordings(paths: Sequence[Path]) -> Found:
    """Finds the nights that can be scored or reviewed. Their results are not looked for."""
    search = _Search(None, with_results=False)
    for path in paths:
        before = len(search.nights)
        search.add(path)
        added = search.nights[before:]
        if not any(night.recording for night in added):
            cause = "; ".join(["it holds no recordings", *search.warnings])
            raise InputError(path, cause, "Give EDF, BDF, BrainVision, EEGLAB or FIF files.")
        if lines := [night.line for night in added if not night.recording]:
            search.warnings.append(f"{path}: these lines of the manifest name no recording: {listing(lines)}")
        counts = Counter(night.recording.resolve() for night in added if night.recording and night.line)
        if repeated := [recording.name for recording, count in counts.items() if count > 1]:
            raise InputError(path, f"the manifest repeats a recording ({listing(repeated, 3)})", "Give each one once.")
    nights = [night for night in search.finish() if night.recording]
    return Found(nights, search.warnings + search.orphans(nights))


def find_dataset(location: Path, hypnogram_dir: Path | None) -> Found:
    """Finds the nights to train on, in a folder or a manifest."""
    if is_recording(location):
        raise InputError(location, "data.dir names one recording", "Name its folder, or a manifest.")
    search = _Search(hypnogram_dir, with_results=True, for_training=True)
    search.add(location)
    nights = [replace(night, subject=night.subject or night.name) for night in search.finish()]
    return Found(nights, search.warnings + search.orphans(nights))


def with_reviews(nights: Sequence[Night], files: Sequence[Path]) -> list[Night]:
    """For a public dataset, whose own layout has paired its files."""
    return _Search(None, with_results=True).with_own_results(nights, filter(is_reviewed, files))


class _Search:
    """Pairs a scorer's files with a recording by their names, and our own results by the id that they state."""

    def __init__(
        self,
        hypnogram_dir: Path | None,
        *,
        with_results: bool,
        for_training: bool = False,
        skips: Callable[[Path], bool] | None = None,
    ) -> None:
        self._skips = skips or (lambda _: False)
        self.nights: list[Night] = []
        self.warnings: list[str] = []
        self._dir, self._with_results, self._for_training = hypnogram_dir, with_results, for_training
        self._places: dict[Path, Path] = {}
        """Each recording's path under its folder or manifest, without the extension."""
        self._results: dict[Path, None] = {}
        self._unpaired: list[Path] = []
        self._folder, self._owner = functools.cache(ResultsFolder), functools.cache(self._read_owner)
        self._beside = functools.cache(self._pair_within)

    def add(self, path: Path) -> None:
        """Takes a folder, a manifest or a recording."""
        if path.is_dir():
            self._add_folder(path)
        elif self._for_training or is_manifest(path):
            self._add_manifest(path)
        else:
            check_headings(path)
            self._places[path] = place = Path(recording_stem(path))
            self.nights.append(self._with_files_beside(Night(place.name, recording=path)))

    def add_hypnogram(self, path: Path) -> None:
        """A review or a JSON file of `score` stands for its whole night. Other files are the user's own choice."""
        if not is_result(path):
            check_headings(path)
        night = Night(_key(path).name, files=(path,), hypnogram=path)
        if is_result(path) and (is_reviewed(path) or path.suffix == ".json") and path.is_file():
            files = tuple(self._beside(path.parent).get(_key(path), [path]))
            self.nights.append(replace(night, files=files, hypnogram=None, made_from=self._owner(path)))
        else:
            self.nights.append(self._with_files_beside(night))

    def add_unpaired(self, folder: Path) -> None:
        """Adds the nights of the last folder that have only their stages there."""
        for key, files in _by_key(list(filter(_may_hold_stages, self._unpaired))).items():
            # An earlier release could give one name to two nights' results.
            for owner in (owners := list(dict.fromkeys(filter(None, map(self._owner, files)))) or [""]):
                own = tuple(path for path in files if (self._owner(path) or owners[0]) == owner)
                self.nights.append(Night(key.relative_to(folder).as_posix(), files=own, made_from=owner or None))
        self._unpaired = []

    def finish(self) -> list[Night]:
        nights = self.with_own_results(self._with_channel_files_joined(self.nights), self._results)
        nights = self._joined(self._from_folder(nights, self._dir) if self._dir else nights)
        return [replace(each, subject=each.subject or subject_of(Path(each.name), each.files) or "") for each in nights]

    def with_own_results(self, nights: Sequence[Night], results: Iterable[Path]) -> list[Night]:
        """Gives each night the results that were made from it, and takes away those that only have its name."""
        owners = {path: self._owner(path) for path in results}
        # A review that has lost its id is of the night that was scored under its name, if that night is here.
        for path in (path for path, owner in owners.items() if not owner and is_reviewed(path)):
            scored = self._folder(path.parent).scored_from(result_name(path))
            owners[path] = scored if scored and any(night.id == scored for night in nights) else None
        by_owner = defaultdict(list)
        for path in filter(owners.get, owners):
            by_owner[owners[path]].append(path)

        def settled(night: Night) -> Night:
            made = by_owner.get(night.id, [])
            foreign = [path for path in night.files if (owners.get(path) or self._owner(path)) not in (None, night.id)]
            own = tuple(path for path in night.files if path not in foreign)
            # If the night has results of its own, the others are plainly another night's.
            night = replace(night, files=own, foreign=tuple(p for p in foreign if not made or p == night.hypnogram))
            return night.with_files(*_allowed(night, made))

        return [settled(night) if by_owner and night.id else night for night in nights]

    def orphans(self, nights: Sequence[Night]) -> list[str]:
        """Warns of the hypnograms and reviews that no recording has taken."""
        used = {path for night in nights for path in night.files}
        others = (path for path in self._unpaired if path not in used and (is_reviewed(path) or not is_result(path)))
        tried = itertools.islice(filter(_is_small, others), _MOST_TRIED)
        if not (names := [path.name for path in itertools.islice(filter(_has_stages, tried), 9)]):
            return []
        shown = ", ".join([*names[:8], "and more"] if names[8:] else names)
        return [f"these hypnograms have no recording, so their nights were left out: {shown}"]

    def _with_channel_files_joined(self, nights: Sequence[Night]) -> list[Night]:
        parts = {night.name: other_channels(night.recording) for night in nights if night.recording and not night.line}
        taken = {path for paths in parts.values() for path in paths}
        if joined := [f"{name} with {listing([p.name for p in paths], 3)}" for name, paths in parts.items() if paths]:
            cause = "files in one folder that have one start, one length and a channel each were taken for one night"
            self.warnings.append(f"{cause}: {listing(joined, 2)}")
        return [night for night in nights if night.line or night.recording not in taken]

    def _add_folder(self, folder: Path) -> None:
        files, before = files_under(folder), len(self.nights)
        candidates = self._candidates(files, recordings := recordings_in(files))
        # Scoring needs no stages, so it goes on where a folder's manifest was written only for those.
        if (manifest := manifest_in(folder)) and (self._with_results or lists_recordings(manifest)):
            self._add_manifest(manifest)
            self.nights[before:] = map(self._without_missing_hypnogram, self.nights[before:])
            reason = "the manifest does not list them"
        else:
            raw = (
                [path for path in each if not is_beside_bids_data(path, folder)] for each in (recordings, candidates)
            )
            self._add_pairs(folder, *raw)
            reason = "they are BIDS derivatives or source data, or other tasks that have no stages"
        used = {night.recording.resolve() for night in self.nights[before:] if night.recording}
        if unused := [path.relative_to(folder).as_posix() for path in recordings if path.resolve() not in used]:
            self.warnings.append(f"these recordings were left out, because {reason}: {listing(unused)}")
        self.warnings += unreadable_warnings(files, recordings)

    def _without_missing_hypnogram(self, night: Night) -> Night:
        if self._with_results or not night.hypnogram or night.hypnogram.is_file():
            return night
        self.warnings.append(f"{night.hypnogram} was not found, so its night is not compared with it")
        return replace(night, hypnogram=None, files=())

    def _add_pairs(self, folder: Path, recordings: Sequence[Path], candidates: Sequence[Path]) -> None:
        places = {path: path.relative_to(folder).with_name(recording_stem(path)) for path in recordings}
        paired, unpaired = self._pair(places, candidates, folder)
        asleep = [path for path in recordings if not is_another_task(path, paired[path])] or recordings
        self.nights += [Night(places[path].as_posix(), "", path, tuple(paired[path])) for path in asleep]
        self._places |= places
        self._unpaired += unpaired
        if manifests := [
            path.name for path in unpaired if _is_small(path) and is_manifest(path) and path != manifest_in(folder)
        ]:
            self.warnings.append(f"{listing(manifests)} was not used; give a manifest in place of its folder")

    def _add_manifest(self, manifest: Path) -> None:
        nights, warnings = read_manifest(manifest, self._dir, for_training=self._for_training)
        self._places |= {night.recording: Path(night.name) for night in nights if night.recording}
        self.nights += map(self._with_files_beside, nights)
        self.warnings += warnings

    def _from_folder(self, nights: Sequence[Night], folder: Path) -> list[Night]:
        """The files in the folder of hypnograms take the place of those beside a recording, except for its review."""
        files = files_under(folder)
        candidates = self._candidates(files, recordings_in(files))
        paired, unpaired = self._pair(self._places, candidates, folder, anywhere=True)
        self._unpaired += [] if any(night.line for night in nights) else unpaired
        named = [
            replace(night, files=tuple(paired[night.recording]), reads_annotations=False)
            if night.recording and not night.hypnogram
            else night
            for night in nights
        ]
        chosen, passed_over = [], []
        for here, there in zip(nights, self.with_own_results(named, candidates), strict=True):
            has_only_results = all(map(is_result, there.files))
            # For `stats` on a folder, those results are one more layer. Otherwise the user has chosen them.
            if (has_only_results and not (here.line or self._for_training)) or not (there.files or self._for_training):
                chosen.append(replace(here, foreign=here.foreign + there.foreign).with_files(*there.files))
                continue
            chosen.append(there.with_files(*filter(is_reviewed, here.files)))
            if there.files and has_only_results:
                passed_over += [path.name for path in here.files if not is_result(path) and _has_stages(path)]
        if passed_over:
            cause = f"these hypnograms beside the recordings were not read, because {folder} has results for them"
            self.warnings.append(f"{cause}: {listing(passed_over, 3)}. To use them, move them there")
        return chosen

    def _with_files_beside(self, night: Night) -> Night:
        paths = filter(None, (night.recording, night.hypnogram)) if self._with_results else ()
        files = [file for path in paths for file in self._beside(path.parent).get(path, ())]
        made_from = self._owner(night.hypnogram) if night.hypnogram else None
        return replace(night, made_from=made_from).with_files(*_allowed(night, files))

    def _pair_within(self, folder: Path) -> dict[Path, list[Path]]:
        """Returns the files of each night in one folder: by its recording, by its key, and by each of those files."""
        files = [path for path in sorted(folder.glob("[!.]*")) if path.is_file()]
        candidates = self._candidates(files, recordings := recordings_in(files))
        groups = _by_key(candidates)
        paired, _ = self._pair({path: Path(recording_stem(path)) for path in recordings}, candidates, folder)
        return {path: own for key, own in groups.items() for path in (key, *own)} | paired

    def _candidates(self, files: Sequence[Path], recordings: Sequence[Path]) -> list[Path]:
        """Returns the files that may hold stages, and takes note of the results among them."""
        others = itertools.filterfalse(self._skips, possible_hypnograms(files, recordings))
        found = [path for path in others if not (is_table_of_nights(path) or is_events_file(path))]
        results = dict.fromkeys(filter(is_result, found))
        self._results |= {path: None for path in results if self._with_results and path.suffix != ".json"}
        return [path for path in found if path in self._results or path not in results]

    def _pair(
        self, places: dict[Path, Path], files: Sequence[Path], root: Path, *, anywhere: bool = False
    ) -> tuple[dict[Path, list[Path]], list[Path]]:
        """Returns each recording's files by name, and the files that may be another night's."""
        # A model's results are paired apart, so that their exact name can't displace a scorer's file.
        scorers, results = (
            pair(places, {p: p.relative_to(root) for p in files if (p in self._results) == kind}, anywhere=anywhere)
            for kind in (False, True)
        )
        paired = {path: list(dict.fromkeys([*scorers[path], *results[path]])) for path in places}
        taken = {path for paths in paired.values() for path in paths}
        keys, names = set(map(night_key, places)), {path.name for path in taken}
        rest = {p for p in files if p not in taken and night_key(p) not in keys and not is_second_form(p, names)}
        return paired, [path for path in files if path in rest or self._owner(path)]

    def _read_owner(self, path: Path) -> str | None:
        return self._folder(path.parent).owner(path) if is_result(path) else None

    def _joined(self, nights: Sequence[Night]) -> list[Night]:
        """Makes one night of all that share a recording, an id or a file. A manifest's rows are never joined."""
        sizes = Counter(_size(night.recording) for night in nights if night.recording)

        def known_id(night: Night) -> str | None:
            """Reading an id takes time, and a recording of a unique size is no copy."""
            return None if night.recording and not self._results and sizes[_size(night.recording)] == 1 else night.id

        def rank(i: int) -> tuple[bool, ...]:
            is_current = any(path in self._results and not is_stale(path) for path in nights[i].files[:1])
            return not nights[i].line, not nights[i].recording, not (nights[i].recording or is_current)

        def may_join(first: Night, night: Night) -> bool:
            are_two = len({known_id(first), known_id(night)} - {None}) > 1
            return not (night.line or are_two or (night.recording and _scorers_differ(first, night)))

        kept: dict[int, Night] = {}
        known: dict[object, int] = {}
        copies = []
        for i in sorted(range(len(nights)), key=rank):
            night, keys = nights[i], [_key(path).resolve() for path in nights[i].files]
            marks: list[object] = list(filter(None, (night.recording and night.recording.resolve(), known_id(night))))
            others = (known[mark] for mark in (marks if night.recording else [*marks, *keys]) if mark in known)
            at = next((j for j in others if may_join(kept[j], night)), i)
            kept[at] = night if at == i else _merged(kept[at], night)
            copies += [f"{night.name} = {kept[at].name}"] if night.recording in kept[at].copies else []
            for mark in [*marks, *keys]:
                known.setdefault(mark, at)
        if copies:
            self.warnings.append(f"some recordings have the same signal ({listing(copies, 3)}), and count as one night")
        return [kept[i] for i in sorted(kept)]


def _allowed(night: Night, files: Sequence[Path]) -> list[Path]:
    """Only a review lies over a file that the user has chosen. A chosen review lies over the files in its folder."""
    chosen = night.hypnogram
    beneath = chosen.parent if chosen and is_reviewed(chosen) else None
    return [path for path in files if not chosen or is_reviewed(path) or path.parent == beneath]


def _merged(night: Night, other: Night) -> Night:
    paths = {path.resolve() for path in (night.recording, *night.copies) if path}
    if other.recording and other.recording.resolve() not in paths:
        night = replace(night, copies=(*night.copies, other.recording))
    if (night.line and night.hypnogram) or not (night.reads_annotations or other.recording):
        return night.with_files(*filter(is_reviewed, other.files))
    chosen = night.hypnogram if night.hypnogram == other.hypnogram else None
    return replace(night, hypnogram=chosen, made_from=night.made_from or other.made_from).with_files(*other.files)


def _key(path: Path) -> Path:
    """A result's name is already its night's own, so no ending may be cut from it."""
    return path.with_name(result_name(path)) if is_result(path) else night_key(path)


def _by_key(files: Sequence[Path]) -> dict[Path, list[Path]]:
    """Groups files by their names. The name of a night's results stands in for its recording."""
    groups = defaultdict(list)
    for path in filter(is_result, files):
        groups[_key(path)].append(path)
    others = {path: path for path in files if not is_result(path)}
    for key, paths in pair({key: key for key in groups}, others, anywhere=False).items():
        groups[key] += [others.pop(path) for path in paths if path in others]
    for path in others:
        groups[night_key(path)].append(path)
    return dict(sorted(groups.items(), key=lambda item: natural_order(str(item[0]))))


def _scorers_differ(first: Night, second: Night) -> bool:
    """Copies of a recording with different hypnograms stay apart, because neither is known to be the right one."""

    def contents(files: Iterable[Path]) -> set[bytes]:
        return {path.read_bytes() for path in files if not is_result(path) and _is_small(path)}

    ours, theirs = contents(first.files), contents(second.files)
    return bool(ours and theirs) and ours != theirs


def _size(recording: Path) -> int:
    return signal_file(recording).stat().st_size if recording.is_file() else 0


def _is_small(path: Path) -> bool:
    return path.is_file() and path.stat().st_size <= _LARGEST_TRIED


def _may_hold_stages(path: Path) -> bool:
    return is_result(path) or not (_METADATA.fullmatch(path.name) or is_manifest(path))


def _has_stages(path: Path) -> bool:
    with suppress(InputError, OSError):
        return _may_hold_stages(path) and bool(read_hypnogram(path))
    return False
