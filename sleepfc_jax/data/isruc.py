"""ISRUC-Sleep, in its original layout or in NEMAR's, and the ways in which a folder differs from the benchmark.

The benchmark is subgroup III: ten people with one night each. Subgroup I has 100 people, and subgroup II has eight
people with two nights each. In the original layout all three number their people from 1.
"""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from sleepfc_jax.data.labelled_night import LabelledNight
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.nights.night import Night, no_hypnogram

_PEOPLE = [str(number) for number in range(1, 11)]
_RECORDED_EPOCHS = 8889
_NEMAR = r"sub-(?P<group>I{1,3})(?P<number>\d{3})(?:_ses-(?P<session>\d))?_task-sleep_eeg\.edf"


def find_nights(files: list[Path]) -> list[Night]:
    """Subgroup III has the same names in both layouts, so both give the same folds.

    A finished download is preferred to whatever else is in the folder, because the messages advise one.
    """
    downloaded = _nemar(files)
    return downloaded if [night.name for night in downloaded] == _PEOPLE else _original(files) or downloaded


def _nemar(files: list[Path]) -> list[Night]:
    found = {path: match for path in files if (match := re.fullmatch(_NEMAR, path.name))}
    third = {path: match for path, match in found.items() if match["group"] == "III"}
    sources = []
    for path, match in (third or found).items():
        subject = str(int(match["number"])) if third else match["group"] + match["number"]
        name = "/".join(filter(None, (subject, match["session"])))
        events = _hypnogram(path, files, path.name.replace("_eeg.edf", "_events.tsv"))
        # The numbers in the column `value` are not ISRUC's codes, and other columns may be the second scorer's.
        sources.append(Night(name, subject, path, events, stage_column="trial_type"))
    return sources


def _original(files: list[Path]) -> list[Night]:
    found = [path for path in files if re.fullmatch(r"\d+\.(rec|edf)", path.name, re.IGNORECASE)]
    has_repeats = max(Counter(path.stem for path in found).values(), default=0) > 1
    # Subgroup II keeps a person's nights as PERSON/1/1.rec and PERSON/2/2.rec.
    is_second = has_repeats and all(path.stem in ("1", "2") and path.parent.parent.name.isdigit() for path in found)
    if has_repeats and len(groups := {path.parent.parent for path in found}) > 1 and not is_second:
        cause = (
            f"it holds several subgroups of ISRUC, whose people have the same numbers ({listing(sorted(groups), 3)})"
        )
        remedy = "Name the folder of one with --config.data.dir. The benchmark is subgroup III."
        raise InputError(os.path.commonpath(groups), cause, remedy)
    sources = []
    for path in found:
        subject = path.parent.parent.name if is_second else path.stem
        hypnogram = _hypnogram(path, files, f"{path.stem}_1.txt", f"{path.stem}_1.xlsx")
        sources.append(Night(f"{subject}/{path.stem}" if is_second else subject, subject, path, hypnogram))
    return sources


def _hypnogram(recording: Path, files: list[Path], *names: str) -> tuple[Path]:
    """The first scorer's file is beside the recording, or else the only one of its name."""
    beside = [path for path in map(recording.with_name, names) if path.is_file()]
    namesakes = sum(path.name == recording.name for path in files) > 1
    if not (found := beside or [path for name in names for path in files if path.name == name and not namesakes]):
        raise no_hypnogram(recording, names[0])
    return (found[0],)


def unusable(files: list[Path]) -> str | None:
    """Says what a folder holds instead of recordings, if it is a form in which ISRUC is passed around."""
    if names := [path.name for path in files if path.suffix.lower() in (".rar", ".zip", ".7z", ".tar", ".gz")]:
        return f"its archives have not been unpacked ({listing(names, 3)})"
    if names := [path.name for path in files if re.fullmatch(r"subject\d+\.mat", path.name, re.IGNORECASE)]:
        return (
            f"its .mat files ({listing(names, 3)}) are ISRUC's extracted channels, which are not read, "
            "and already lack each night's last 30 epochs"
        )
    return None


def differences(nights: Sequence[LabelledNight], dropped: int | None) -> list[str]:
    """Warns if the nights are not the benchmark. `dropped` is the number of epochs cut from each, if that is known."""
    subjects, fetch = {night.subject for night in nights}, "; `sleepfc download isruc` fetches that"
    size = f"{len(nights)} nights of {len(subjects)} people"
    if any(night.name != night.subject for night in nights):
        found = f"these {size} include ISRUC's subgroup II, which has two nights of each person"
    elif not subjects <= set(_PEOPLE):
        found = f"these {size} seem to be from ISRUC's subgroup I"
    elif missing := [name for name in _PEOPLE if name not in subjects]:
        found = f"only {len(nights)} of the 10 nights of ISRUC's subgroup III are here (missing: {listing(missing)})"
    elif dropped is None or any(night.simulated for night in nights):
        return []
    elif (epochs := sum(len(night) + dropped for night in nights)) != _RECORDED_EPOCHS:
        found = (
            f"these 10 nights have {epochs:,} epochs before trimming, and not {_RECORDED_EPOCHS:,}, "
            "so they are from another subgroup of ISRUC, or some are cut short"
        )
    else:
        return []
    return [f"{found}. Results can't be compared with the benchmark, which is the whole of subgroup III{fetch}"]
