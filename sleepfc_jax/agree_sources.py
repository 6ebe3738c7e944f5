"""Reads the sources of `sleepfc agree`, and finds which of their nights are the same."""

import functools
import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sleepfc_jax.analysis.consensus import ABSENT
from sleepfc_jax.analysis.metrics import agreement, confusion_matrix, likeliest_shift
from sleepfc_jax.analysis.scorers import CLASSES, Agreement, Scorer, SharedNight, merged
from sleepfc_jax.errors import InputError, by_warning, listing
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.formats.hypnograms.times import DAY_S, seconds_of_day
from sleepfc_jax.formats.stored.run_folder import FoldFolder, RunFolder
from sleepfc_jax.nights.cohort_warnings import mixed_codes, repeated_subjects
from sleepfc_jax.nights.finding import find_nights
from sleepfc_jax.nights.in_bed import repeated_time_warning
from sleepfc_jax.nights.layers import Source
from sleepfc_jax.nights.night import Night
from sleepfc_jax.nights.results import is_reviewed
from sleepfc_jax.stages import EPOCH_S, UNSCORED, Stages, during
from sleepfc_jax.stats_nights import left_out, read_each, read_night

_NOT_A_PERSON = re.compile(
    r"(?<![a-z])(model|device|wearable|auto(matic)?|starter|yasa|gssc|u-?sleep)(?![a-z])", re.IGNORECASE
)
_LEAST_SHIFT_GAIN = 0.04
_FEWEST_FOR_A_SHIFT = 60

log = logging.getLogger(__name__)


class _Scoring(NamedTuple):
    """One source's stages for one night."""

    night: Night
    stages: Stages
    by_people: np.ndarray
    in_bed: slice | None
    """If there are lights."""
    start_s: float | None
    is_on_recording: bool
    classes: int
    is_blind: bool
    warnings: Sequence[str]


def name_and_path(source: str | os.PathLike[str]) -> tuple[str, Path]:
    """Reads `[NAME=]PATH`. The name may be empty."""
    name, path = str(source).split("=", 1) if "=" in str(source) and not Path(source).exists() else ("", str(source))
    return name, Path(path).expanduser()


def named_sources(sources: Iterable[str | os.PathLike[str]]) -> dict[str, Path]:
    """Reads `[NAME=]SOURCE`. A source is named after its folder, or after its file if folders would not tell apart."""
    given = list(map(name_and_path, sources))
    paths = [path for _, path in given]
    folders = [(path if path.is_dir() else path.parent).resolve().name for path in paths]
    usual = [
        path.stem if folders.count(name) > 1 and not path.is_dir() else name
        for path, name in zip(paths, folders, strict=True)
    ]
    names = [name or default for (name, _), default in zip(given, usual, strict=True)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(repeated[0], "several sources have this name", "Name each, as in first=A second=B.")
    return dict(zip(names, paths, strict=True))


def read_agreement(
    sources: Mapping[str, Path],
    options: HypnogramOptions,
    *,
    reference: str | None,
    classes: int | None,
    automatic: Collection[str],
    out: Path | None,
) -> tuple[Agreement, list[str], list[str]]:
    """Returns the agreement, the nights that could not be read, and the warnings."""
    if len(sources) < 2:
        raise InputError("sleepfc agree", "it needs two sources or more", "Give a folder of hypnograms for each.")
    for flag, name in [("--reference", reference), *(("--automatic", name) for name in automatic)]:
        if name is not None and name not in sources:
            raise InputError(f"{flag} {name}", "there is no such source", f"Choose from {listing(list(sources))}.")
    if classes not in (None, *CLASSES):
        raise InputError("classes", f"{classes!r} is not known", "Give 5, 4, 3 or 2.")

    for path in (path for path in sources.values() if RunFolder(path).is_run or FoldFolder(path).finished):
        raise InputError(
            path, "it is a run's folder", "Use `sleepfc compare`, which also takes other programs' stages."
        )

    scorings, failed, warnings = {}, [], []
    automatic = {*automatic, *filter(_NOT_A_PERSON.search, sources)}
    for name, path in sources.items():
        skips = _files_to_skip(path, [*sources.values(), *filter(None, [out])], is_automatic=name in automatic)
        nights, found = find_nights([path], skips=skips)
        scorings[name], unread = read_each(nights, functools.partial(_read, options=options), path)
        failed += [f"{night} of {name}" for night in unread]
        found += mixed_codes((each.night.name, each.warnings) for each in scorings[name])
        warnings += [f"{name}: {warning}" for warning in found]

    scorers = _scorers(scorings, automatic)
    coarsest = min(scorers, key=lambda scorer: scorer.classes)
    if (classes := classes or coarsest.classes) > coarsest.classes:
        raise InputError(f"--classes {classes}", f"{coarsest.name} has only {coarsest.classes}", "Leave it out.")
    for scorer in (scorer for scorer in scorers if scorer.is_person):
        scorings[scorer.name] = _human_labels_only(scorings[scorer.name])
    shared, problems = _shared_nights(scorings, classes)
    if not shared:
        raise InputError("sleepfc agree", "no two sources have a night in common", "Give each night's files one name.")

    own = (
        (f"{each.night.name} of {name}", warning)
        for name in scorings
        for each in scorings[name]
        for warning in each.warnings
    )
    warnings = [*_scorer_warnings(scorers, scorings), *problems, *by_warning(own), *warnings]
    for warning in warnings:
        log.warning("%s", warning)
    reference = reference or max(scorers, key=lambda scorer: scorer.is_person).name
    return Agreement(scorers, shared, reference, classes), failed, left_out(failed) + warnings


def _files_to_skip(folder: Path, others: Sequence[Path], *, is_automatic: bool) -> Callable[[Path], bool]:
    """Skips other sources' folders inside this one, such as a rater's in the model's, and a model's reviews."""
    inner = [each.resolve() for each in others if folder.resolve() in each.resolve().parents and each.is_dir()]
    return lambda path: (
        any(path.resolve().is_relative_to(each) for each in inner) or (is_automatic and is_reviewed(path))
    )


def _read(night: Night, options: HypnogramOptions) -> _Scoring:
    layer, bed, _ = read_night(night, options)
    times, has_lights = layer.times, {bed.begins, bed.ends} & {"given", "annotation"}
    warnings = [each for each in layer.warnings if "so the statistics" not in each] + [
        "the recording is simulated"
    ] * times.simulated
    warnings += repeated_time_warning(layer.stages, bed)
    start_s = (times.start_time and seconds_of_day(times.start_time)) or None  # anonymisers write midnight
    is_blind = not layer.review or layer.review.is_blind
    facts = bed.epochs if has_lights else None, start_s, times.has_signal, layer.scale.classes, is_blind
    return _Scoring(night, layer.stages, layer.sources != Source.MODEL, *facts, warnings)


def _scorers(scorings: Mapping[str, Sequence[_Scoring]], automatic: Collection[str]) -> list[Scorer]:
    """A source with fewer classes than another is assumed to be a device."""
    classes = {name: min(each.classes for each in own) for name, own in scorings.items()}
    scorers = []
    for name, own in scorings.items():
        by_people = [each for each in own if each.by_people.any()]
        is_person = bool(by_people) and name not in automatic and classes[name] == max(classes.values())
        counted = by_people if is_person else own
        scorers.append(Scorer(name, is_person, classes[name], len(counted), sum(not each.is_blind for each in counted)))
    return scorers


def _human_labels_only(scorings: Sequence[_Scoring]) -> list[_Scoring]:
    masked = (each._replace(stages=np.where(each.by_people, each.stages, ABSENT)) for each in scorings)
    return [each for each in masked if np.any(each.stages >= 0)]


def _scorer_warnings(scorers: Sequence[Scorer], scorings: Mapping[str, Sequence[_Scoring]]) -> list[str]:
    warnings = []
    for name, is_person, _, nights, not_blind in scorers:
        if not_blind:
            warnings.append(
                f"{name}: {not_blind} of its {nights} nights are reviews that were not blind. A reviewer tends to keep "
                "the stages that are shown, so its agreement with those is too high"
            )
        if partial := [each.night.name for each in scorings[name] if is_person and not each.by_people.all()]:
            warnings.append(f"{name}: only the epochs that a person has checked count in {listing(partial, 3)}")
    return warnings


def _shared_nights(scorings: Mapping[str, Sequence[_Scoring]], classes: int) -> tuple[list[SharedNight], list[str]]:
    groups, nights, problems, names = _match_nights(scorings), [], [], Counter[str]()
    for group in groups:
        # A scorer's name for the night is the one that its recording is likely to have.
        named = min(group.values(), key=lambda each: (not each.night.recording, not each.by_people.any())).night
        names[named.name] += 1
        name = named.name if names[named.name] == 1 else f"{named.name} ({names[named.name]})"
        problems += [(name, f"{source} has no scoring of it") for source in scorings if source not in group]
        if len(group) > 1:
            subject = next(
                (each.night.subject for each in group.values() if each.night.subject != each.night.name), name
            )
            nights.append(_align_epochs(name, subject, group))
            problems += [(name, problem) for problem in _alignment_warnings(nights[-1], group, classes)]
    # A manifest says best whose night it is.
    known = [
        max((each.night for each in own.values()), key=lambda n: (n.subject != n.name, bool(n.line))) for own in groups
    ]
    return nights, repeated_subjects(known, takes_pattern=False) + by_warning(problems)


def _match_nights(scorings: Mapping[str, Sequence[_Scoring]]) -> list[dict[str, _Scoring]]:
    """Pairs nights by the id of their recording, and the rest by name."""
    groups: list[dict[str, _Scoring]] = []
    known: dict[str, dict[str, _Scoring]] = {}
    is_single = all(len(own) == 1 for own in scorings.values())
    # The sources that have ids go first, so that their names are all known when the others need them.
    for source, own in sorted(scorings.items(), key=lambda item: not any(each.night.id for each in item[1])):
        spellings = [["/"]] if is_single else _spellings([each.night.name for each in own])
        for scoring, names in zip(own, spellings, strict=True):
            keys = [*filter(None, [scoring.night.id]), *names]
            group = next((known[key] for key in keys if key in known and _may_join(known[key], source, scoring)), {})
            groups += [] if group else [group]
            group[source] = scoring
            for key in keys:
                known.setdefault(key, group)
    return [{source: group[source] for source in scorings if source in group} for group in groups]


def _may_join(group: Mapping[str, _Scoring], source: str, scoring: _Scoring) -> bool:
    return source not in group and len({each.night.id for each in (scoring, *group.values())} - {None}) < 2


def _spellings(names: Sequence[str]) -> list[list[str]]:
    """Each name whole, without its folders, and without an ending that all share, such as `_scorer1`."""
    files = [name.casefold().rpartition("/")[2] for name in names]
    endings = (files[0][mark.start() :] for mark in re.finditer(r"[-_. ]", files[0] if files[1:] else ""))
    ending = next((each for each in endings if all(file.endswith(each) for file in files)), "")
    counts = Counter(files)
    return [
        [name.casefold(), *([file, file.removesuffix(ending)] if counts[file] == 1 else [])]
        for name, file in zip(names, files, strict=True)
    ]


def _align_epochs(name: str, subject: str, group: Mapping[str, _Scoring]) -> SharedNight:
    """Scorings start together, unless their clocks say otherwise."""
    base = max(group.values(), key=lambda each: (each.is_on_recording, each.start_s is not None))

    def offset(each: _Scoring) -> int:
        if each.start_s is None or base.start_s is None:
            return 0
        epochs = round(((each.start_s - base.start_s + DAY_S / 2) % DAY_S - DAY_S / 2) / EPOCH_S)
        return epochs if -len(each.stages) < epochs < len(base.stages) else 0

    offsets = {source: offset(each) for source, each in group.items()}
    first = 0 if base.is_on_recording else min(offsets.values())
    stop = max(offsets[source] + len(each.stages) for source, each in group.items())
    stages = {
        source: during(each.stages, range(first - offsets[source], stop - offsets[source]), ABSENT)
        for source, each in group.items()
    }
    beds = ((each.in_bed, offsets[source] - first) for source, each in group.items())
    in_bed = next((slice(max(0, bed.start + at), max(0, bed.stop + at)) for bed, at in beds if bed), slice(None))
    is_by_clock = not base.is_on_recording and all(each.start_s is not None for each in group.values())
    start_s = (base.start_s or 0) + first * EPOCH_S if is_by_clock else None
    return SharedNight(
        name, subject, {source: own for source, own in stages.items() if np.any(own >= 0)}, in_bed, start_s
    )


def _alignment_warnings(night: SharedNight, group: Mapping[str, _Scoring], classes: int) -> list[str]:
    (first, ours), *others = ((name, np.maximum(merged(own, classes), UNSCORED)) for name, own in night.stages.items())
    problems = []
    for name, theirs in others:
        if (lengths := (len(group[first].stages), len(group[name].stages)))[0] != lengths[1]:
            problems.append(
                f"{first} has {lengths[0]} epochs and {name} has {lengths[1]}; only those that both have count"
            )
        before = agreement(confusion_matrix(ours, theirs))
        if before["epochs"] >= _FEWEST_FOR_A_SHIFT and (shift := likeliest_shift(theirs, ours, len(ours) // 3)):
            after = agreement(confusion_matrix(ours, during(theirs, range(-shift, len(ours) - shift))))["kappa"] or 0
            if after >= max(0.4, (before["kappa"] or 0) + _LEAST_SHIFT_GAIN):
                problems.append(
                    f"{name} may be shifted. Its kappa with {first} is {after:.2f}, not {before['kappa'] or 0:.2f}, "
                    f"if it is moved by {shift * EPOCH_S:+} s. To move it, give that hypnogram_shift in a manifest"
                )
    return problems
