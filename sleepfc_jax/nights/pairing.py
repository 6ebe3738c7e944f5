"""Says from their names which files belong together, and whose night they are."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.files.bids import BidsName, inherited
from sleepfc_jax.formats.hypnograms.entries import NoStagesError
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram
from sleepfc_jax.nights.files import recording_stem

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
_SLEEP_EDF = re.compile(r"(SC4\d\d|ST7\d\d)\d[A-Z][A-Z0-9]")


def pair(places: Mapping[Path, Path], files: Mapping[Path, Path], *, anywhere: bool) -> dict[Path, list[Path]]:
    """Returns the files that have each recording's name. Both mappings give a path's place under its own folder.

    The exact name comes first, and then one with another ending. With `anywhere`, a unique name may be in any folder.
    """
    exact = _by_place(files, _unique(list(places.values())), _USUAL_ENDING)
    claimed = {path for paths in exact.values() for path in paths}
    unclaimed = {path: place for path, place in files.items() if path not in claimed}
    # NSRR keeps its hypnograms in a neighbouring folder.
    remote = {path: Path(path.name) for path in unclaimed if anywhere or path.name.endswith(_NSRR_FORMS)}
    plain = {path: _without(place, _OTHER_ENDINGS) for path, place in places.items()}
    nearby = _by_place(unclaimed, _unique(list(plain.values())), _OTHER_ENDINGS)
    elsewhere = _by_place(remote, _unique([Path(place.name) for place in plain.values()]), _OTHER_ENDINGS)

    paired, has_events = {}, any(path.name.endswith("events.tsv") for path in files)
    for path, place in places.items():
        found = [each for each in exact[place] if not _is_bids_sidecar(each)]
        if all(each.suffix == ".json" for each in found):  # such a file may only describe the recording
            events = _bids_events(path) if has_events and not anywhere else []
            found += events or nearby[plain[path]] or elsewhere[Path(plain[path].name)]
        paired[path] = [each for each in found if not is_second_form(each, [other.name for other in found])]
    return paired


def is_second_form(path: Path, names: Collection[str]) -> bool:
    """NSRR publishes each scoring in two forms. `names` are those of the files that are used."""
    return path.name.endswith(_NSRR_FORMS[1]) and path.name.replace(_NSRR_FORMS[1], _NSRR_FORMS[0]) in names


def night_key(path: Path) -> Path:
    """The path without the parts that differ between a night's recording and its hypnograms."""
    return _without(path.with_name(recording_stem(path)), _OTHER_ENDINGS)


def subject_of(place: Path, hypnograms: Sequence[Path]) -> str | None:
    """The person, if the name follows BIDS, NSRR or Sleep-EDF. Those give one person's nights different names."""
    if match := re.match(r"sub-[^\W_]+(?=_[A-Za-z]|$)", place.name):
        return match[0]
    folders = [part for part in place.parent.parts if re.fullmatch(r"sub-[A-Za-z]*\d[^\W_]*", part)]
    if folders and not place.name.startswith("sub-"):
        return folders[-1]
    is_nsrr = place.name.endswith("-nsrr") or any(path.name.endswith(_NSRR_FORMS) for path in hypnograms)
    if is_nsrr and (match := _NSRR_NAME.fullmatch(place.name)):
        return f"{match[1]}-{match[2]}"
    return place.name[:5] if _SLEEP_EDF.fullmatch(f"{_without(place, _OTHER_ENDINGS).name}0") else None


def subject_by_pattern(pattern: str, name: str) -> str | None:
    """Tries the file's name before its path. Otherwise `(.+)_night` would treat one person in two folders as two."""
    match = re.search(pattern, name.rpartition("/")[2]) or re.search(pattern, name)
    return match[1 if match.re.groups else 0] if match else None


def _by_place(files: Mapping[Path, Path], stems: set[Path], ending: re.Pattern[str]) -> defaultdict[Path, list[Path]]:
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
    name = ending.sub("", stem.name)
    # The two files of a Sleep-EDF night differ in their last letter, which is the scorer's.
    return stem.with_name(name[:7] if ending is _OTHER_ENDINGS and _SLEEP_EDF.fullmatch(name) else name)


def _unique(stems: Sequence[Path]) -> set[Path]:
    """A stem that two recordings share can't say which of them a hypnogram belongs to."""
    return {stem for stem, count in Counter(stems).items() if count == 1}


def _is_bids_sidecar(path: Path) -> bool:
    return path.suffix == ".json" and path.name.startswith("sub-") and path.stem.endswith(("_eeg", "_ieeg", "_meg"))


def is_beside_bids_data(path: Path, folder: Path) -> bool:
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


def is_another_task(recording: Path, events: Sequence[Path]) -> bool:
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
