"""Pairs the recordings in a lab's folder with their hypnograms, and says whose each night is."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from sleepfc_jax.data.files import files_under, parts_of, recordings_in
from sleepfc_jax.data.sources import Source
from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.files.bids import BidsName, inherited
from sleepfc_jax.formats.hypnograms.entries import NoStagesError
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram
from sleepfc_jax.formats.recordings.opening import may_be_another_recording
from sleepfc_jax.formats.stored.night_files import recording_stem

_NEVER_HYPNOGRAMS = {".html", ".pdf", ".png", ".jpg", ".md5", ".bak", ".log", ".doc", ".docx", ".zip"}
_USUAL_ENDING = re.compile(r"(?<=.)[-_ ]hypno(gram)?$", re.IGNORECASE)
_OTHER_ENDINGS = re.compile(
    r"(?<=.)([-_ ](hypno(gram)?|nsrr|profusion|(sleep[-_ ]?)?(stag(es?|ing)|scor(es?|ing))"
    r"|annotations?|events|psg|eeg|raw))+$",
    re.IGNORECASE,
)
_NSRR_FORMS = ("-nsrr.xml", "-profusion.xml")
_NSRR_NAME = re.compile(r"([a-z]+)\d?-(?:(?:visit\d+|baseline|followup|nonrandomized)-)*([a-z]*\d+)(?:-nsrr)?")
"""The cohort, any visit, and the person's id."""
_NOT_RAW_BIDS = ("derivatives", "sourcedata", "code", "stimuli")


def paired_sources(folder: Path, hypnogram_dir: Path | None) -> list[Source]:
    files = [path for path in files_under(folder) if not _is_beside_bids_data(path, folder)]
    recordings = recordings_in(files)
    root = hypnogram_dir or folder
    candidates = files_under(hypnogram_dir) if hypnogram_dir else files
    candidates = possible_hypnograms(candidates, recordings_in(candidates) if hypnogram_dir else recordings)

    places = {path: path.relative_to(folder).with_name(recording_stem(path)) for path in recordings}
    relative = {path: path.relative_to(root) for path in candidates}
    exact = _by_place(relative, set(places.values()), _USUAL_ENDING)
    claimed = {path for paths in exact.values() for path in paths}
    unclaimed = {path: place for path, place in relative.items() if path not in claimed}
    # NSRR keeps its hypnograms in a neighbouring folder. Others are looked for elsewhere only if the user asks.
    remote = {path: Path(path.name) for path in unclaimed if hypnogram_dir or path.name.endswith(_NSRR_FORMS)}
    plain = {path: _without(place, _OTHER_ENDINGS) for path, place in places.items()}
    nearby = _by_place(unclaimed, _unique(list(plain.values())), _OTHER_ENDINGS)
    anywhere = _by_place(remote, _unique([Path(place.name) for place in plain.values()]), _OTHER_ENDINGS)

    sources = []
    for path, place in places.items():
        name, beside = place.as_posix(), [each for each in exact[place] if not _is_bids_sidecar(each)]
        events = [] if beside or hypnogram_dir else _bids_events(path)
        hypnograms = _one_nsrr_form(beside or events or nearby[plain[path]] or anywhere[Path(plain[path].name)])
        if hypnograms != events or not _is_another_task(path, events):
            sources.append(Source(name, subject_of(place, hypnograms) or name, path, tuple(hypnograms)))
    return sources


def night_stem(path: Path) -> str:
    """Returns a file's name without the parts that differ between the files of one night."""
    return _OTHER_ENDINGS.sub("", recording_stem(path).removesuffix(".reviewed"))


def possible_hypnograms(files: Sequence[Path], recordings: Sequence[Path]) -> list[Path]:
    taken = {*recordings, *parts_of(recordings)}
    others = (path for path in files if path not in taken and path.suffix.lower() not in _NEVER_HYPNOGRAMS)
    return [path for path in others if not may_be_another_recording(path)]


def _by_place(files: dict[Path, Path], stems: set[Path], ending: re.Pattern[str]) -> defaultdict[Path, list[Path]]:
    """Groups files by the stem that they belong to. `a.b.txt` belongs to `a.b` if that exists, and otherwise to `a`."""
    groups = defaultdict(list)
    for path, place in files.items():
        stem = place.with_name(place.stem)
        while stem not in stems and _without(stem, ending) not in stems and stem.suffix:
            stem = stem.with_suffix("")
        if (found := stem if stem in stems else _without(stem, ending)) in stems:
            groups[found].append(path)
    return groups


def _without(stem: Path, ending: re.Pattern[str]) -> Path:
    return stem.with_name(ending.sub("", stem.name))


def _unique(stems: Sequence[Path]) -> set[Path]:
    """A stem that two recordings share can't say which of them a hypnogram belongs to."""
    return {stem for stem, count in Counter(stems).items() if count == 1}


def _one_nsrr_form(paths: list[Path]) -> list[Path]:
    """NSRR publishes each scoring in two forms."""
    has_both = all(any(path.name.endswith(form) for path in paths) for form in _NSRR_FORMS)
    return [path for path in paths if not (has_both and path.name.endswith(_NSRR_FORMS[1]))]


def subject_of(place: Path, hypnograms: Sequence[Path]) -> str | None:
    """The person, if the file's name follows BIDS or NSRR. Those give one person's nights different names."""
    if match := re.match(r"sub-[^\W_]+(?=_[A-Za-z]|$)", place.name):
        return match[0]
    folders = [part for part in place.parent.parts if re.fullmatch(r"sub-[A-Za-z]*\d[^\W_]*", part)]
    if folders and not place.name.startswith("sub-"):
        return folders[-1]
    is_nsrr = place.name.endswith("-nsrr") or any(path.name.endswith(_NSRR_FORMS) for path in hypnograms)
    if is_nsrr and (match := _NSRR_NAME.fullmatch(place.name)):
        return f"{match[1]}-{match[2]}"
    return None


def _is_bids_sidecar(path: Path) -> bool:
    return path.suffix == ".json" and path.name.startswith("sub-") and path.stem.endswith(("_eeg", "_ieeg", "_meg"))


def _is_beside_bids_data(path: Path, folder: Path) -> bool:
    """These folders of a BIDS dataset often hold copies of its recordings."""
    inner = (parent for parent in path.parents if parent.name in _NOT_RAW_BIDS and folder in parent.parents)
    return any((parent.parent / "dataset_description.json").is_file() for parent in inner)


def _bids_events(recording: Path) -> list[Path]:
    """The most specific events file, and any scoring that sleep datasets keep beside it under another `acq-` name."""
    name = BidsName.of(recording)
    if name.get("sub") is None:
        return []
    found = [
        recording.parent / path.name if path.parent == recording.absolute().parent else path
        for path in inherited(recording, "events.tsv")[-1:]
    ]
    acquisitions = {BidsName.of(path).get("acq") for path in recording.parent.glob(f"*_{name.suffix}.*")} - {None}
    for path in sorted(recording.parent.glob("sub-*_events.tsv")):
        other = BidsName.of(path)
        label = other.get("acq") or ""
        owners = [each for each in acquisitions if each and label.startswith(each)]
        is_ours = not owners or max(owners, key=len) == name.get("acq")
        if path not in found and other.without("acq", "desc") == name.without("acq", "desc") and is_ours:
            found.append(path)
    return found


def _is_another_task(recording: Path, events: Sequence[Path]) -> bool:
    """A BIDS dataset may also hold waking tasks. They are left out unless they have stages."""
    task = BidsName.of(recording).get("task")
    if task is None or re.search("sleep|nap|night|psg", task, re.IGNORECASE):
        return False
    for path in (*events, recording):
        try:
            read_hypnogram(path)
        except NoStagesError:
            continue
        except InputError:
            pass  # it is reported when the night is read
        return False
    return True
