"""Converts a file's labelled rows to spans of stages. The readers of all formats use this as their last step."""

import bisect
import itertools
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.edf_header import check_duration
from sleepfc_jax.formats.hypnograms.hypnogram import Hypnogram, Span, Timing
from sleepfc_jax.formats.hypnograms.names import CODES_HELP, guess_codes, label_key, named_stage, parse_codes
from sleepfc_jax.stages import EPOCH_S, N1, N2, N3, REM, UNSCORED

_AMBIGUOUS_CODES = ("-2", "-1", "6", "a")
"""These codes usually mean unscored, but some schemes use them for a stage."""
_EPOCH_LENGTHS_S = (10, 60)
"""The range of plausible epoch lengths. A length outside it suggests that the times are in another unit."""


class NoStagesError(InputError):
    """The file is readable, but it is not a hypnogram."""


class Entry(NamedTuple):
    where: str
    """The entry's position in the file, for messages, such as `line 12`."""
    label: str
    onset_s: float
    duration_s: float | None


def from_list(path: Path, labels: Sequence[tuple[str, str]], codes: str | None) -> Hypnogram:
    """Builds a hypnogram from one `(where, label)` pair per epoch."""
    entries = [Entry(where, label, i * EPOCH_S, EPOCH_S) for i, (where, label) in enumerate(labels)]
    return from_entries(path, entries, "position", codes)


def from_entries(path: Path, entries: Sequence[Entry], timing: Timing, codes: str | None) -> Hypnogram:
    """Builds a hypnogram from entries, which may include events other than stages."""
    stage_of, warnings = _interpret({entry.label for entry in entries}, codes)
    staged = sorted((entry for entry in entries if entry.label in stage_of), key=lambda entry: entry.onset_s)
    others = [entry for entry in entries if entry.label not in stage_of]
    if all(stage_of[entry.label] == UNSCORED for entry in staged):
        example = f" ({others[0].where} has {others[0].label[:40]!r})" if others else ""
        raise NoStagesError(path, f"it holds no sleep stages{example}", f"Give a hypnogram, or --codes: {CODES_HELP}.")
    check_duration(path, staged[-1].onset_s - staged[0].onset_s)

    ambiguous = [
        entry.label
        for entry in staged
        if stage_of[entry.label] == UNSCORED and label_key(entry.label) in _AMBIGUOUS_CODES
    ]
    if not codes and len(ambiguous) > len(staged) / 7:
        warnings.append(
            f"{len(ambiguous)} rows such as {ambiguous[0]!r} were read as unscored; use --codes if they are stages"
        )
    has_durations = sum(bool(entry.duration_s) for entry in staged) > len(staged) / 2
    durations = _given_durations(path, staged) if has_durations else _implied_durations(path, staged, warnings)
    spans = [Span(e.onset_s, length, stage_of[e.label]) for e, length in zip(staged, durations, strict=True) if length]

    # Without durations, a stage lasts until the next one, but an unknown row in between could be a stage too. So only
    # the first epoch of each stage is certain.
    certain = spans if has_durations else [span._replace(duration_s=min(span.duration_s, EPOCH_S)) for span in spans]
    if unknown := _first_unknown_stage(others, certain, has_durations):
        remedy = f"Correct it, or say what it means with --codes (or data.codes): {CODES_HELP}."
        raise InputError(path, f"{unknown.where} has {unknown.label[:40]!r}, which is not a known stage", remedy)
    return Hypnogram(path, spans, timing, warnings=tuple(warnings))


def _interpret(labels: set[str], codes: str | None) -> tuple[dict[str, int], list[str]]:
    """Returns the stage for each label that names one, and any warnings."""
    named = {label: stage for label in labels if (stage := named_stage(label)) is not None}
    warning = None
    if codes:
        table = parse_codes(codes)
    elif {N1, N2, N3} & set(named.values()):
        table = {}  # if the stages are words, a number is some other event
    elif REM in named.values():
        table = parse_codes("rk")  # the R&K notation: W, 1, 2, 3, 4, R
    else:
        table, warning = guess_codes({label_key(label) for label in labels})
    coded = {label: table[label_key(label)] for label in labels if label_key(label) in table}
    return named | coded, [warning] if warning else []


def _given_durations(path: Path, staged: Sequence[Entry]) -> list[float]:
    """Returns each entry's duration, or 0 if it is too short to be a scored epoch, such as a brief `Wake` event."""
    durations = [entry.duration_s or 0 for entry in staged]
    if max(durations) < _EPOCH_LENGTHS_S[0]:
        raise InputError(path, f"its longest stage lasts {max(durations):g} s", "Give durations in seconds.")
    if len(durations) > 5 and min(durations) == max(durations) > _EPOCH_LENGTHS_S[1]:
        raise InputError(path, f"each of its rows lasts {durations[0]:g} s", "Give onsets and durations in seconds.")
    check_duration(path, max(durations))
    shortest = min(EPOCH_S / 2, statistics.median_high(durations))
    return [duration if duration >= shortest else 0 for duration in durations]


def _implied_durations(path: Path, staged: Sequence[Entry], warnings: list[str]) -> list[float]:
    """Infers the durations from the onsets.

    If the table has one row per epoch, missing rows leave gaps. If it has one row per change of stage, each stage lasts
    until the next.
    """
    pairs = list(itertools.pairwise(staged))
    gaps = [after.onset_s - before.onset_s for before, after in pairs]
    repeats = [gap for gap, (before, after) in zip(gaps, pairs, strict=True) if gap and before.label == after.label]
    if len(repeats) <= len(pairs) / 10:
        if any(gap > EPOCH_S + 1 for gap in gaps):
            warnings.append("it gives no durations, so each stage was extended until the next; the last one got 30 s")
        step = min(filter(None, gaps), default=EPOCH_S)
        durations = [gap or EPOCH_S for gap in [*gaps, EPOCH_S]]
    else:
        step = statistics.mode(round(gap, 3) for gap in repeats)
        durations = [min(gap or step, step) for gap in [*gaps, step]]
    if step < _EPOCH_LENGTHS_S[0] or (step > _EPOCH_LENGTHS_S[1] and len(repeats) > len(pairs) / 10):
        remedy = "Give them in seconds, or name their unit in the heading, as in `onset (ms)`."
        raise InputError(path, f"its times advance by {step:g}, which is not an epoch length in seconds", remedy)
    return durations


def _first_unknown_stage(others: Sequence[Entry], spans: Sequence[Span], has_durations: bool) -> Entry | None:
    """Returns the first entry that seems to be a stage with an unknown name, if there is one.

    Events such as arousals and apnoeas overlap a stage. An entry that fills whole epochs with no stage must be a stage
    itself.
    """
    onsets = [span.onset_s for span in spans]
    for entry in others:
        before = spans[max(0, bisect.bisect_right(onsets, entry.onset_s + 0.5) - 1)]
        covered = -0.5 < entry.onset_s - before.onset_s < before.duration_s - 0.5
        whole = bool(entry.duration_s and entry.duration_s > 1 and _on_grid(entry.duration_s)) or not has_durations
        if not covered and whole and _on_grid(entry.onset_s - before.onset_s):
            return entry
    return None


def _on_grid(seconds: float) -> bool:
    return (seconds + 0.5) % EPOCH_S < 1
