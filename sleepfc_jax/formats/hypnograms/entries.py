"""Turns a file's labelled rows into spans of stages. The reader of every format ends here."""

import bisect
import itertools
import statistics
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.hypnograms.hypnogram import Hypnogram, Span, Timing
from sleepfc_jax.formats.hypnograms.names import CODES_HELP, interpret, is_event
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions, flag
from sleepfc_jax.formats.recordings.edf_header import check_duration
from sleepfc_jax.formats.recordings.recording import Annotation, find_lights
from sleepfc_jax.stages import EPOCH_S, UNSCORED

_EPOCH_LENGTHS_S = (10, 60)
"""Epochs outside this range are more likely a sign of times in another unit, so they need --epoch-seconds."""
_USE_CODES = f"say what the labels mean with {flag('codes')}: {CODES_HELP}."


class NoStagesError(InputError):
    """The file is readable, but no stage was found in it."""


class Entry(NamedTuple):
    where: str
    """Its place in the file, for messages, such as `line 12`."""
    label: str
    onset_s: float
    duration_s: float | None


def from_list(path: Path, labels: Sequence[tuple[str, str]], options: HypnogramOptions) -> Hypnogram:
    """Takes one `(where, label)` per epoch."""
    epoch_s = options.epoch_s
    entries = [Entry(where, label, i * epoch_s, epoch_s) for i, (where, label) in enumerate(labels)]
    return from_entries(path, entries, "position", options)


def from_entries(path: Path, entries: Sequence[Entry], timing: Timing, options: HypnogramOptions) -> Hypnogram:
    """The entries may include events other than stages."""
    stage_of, warnings = interpret([entry.label for entry in entries], options.codes)
    staged = sorted((entry for entry in entries if entry.label in stage_of), key=lambda entry: entry.onset_s)
    others = [entry for entry in entries if entry.label not in stage_of]
    if all(stage_of[entry.label] == UNSCORED for entry in staged):
        raise _no_stages(path, staged, others)
    check_duration(path, staged[-1].onset_s - staged[0].onset_s)

    timed = sum(bool(entry.duration_s) for entry in staged) > len(staged) / 2
    durations = (_given_durations if timed else _implied_durations)(path, staged, options, warnings)
    spans = [Span(e.onset_s, length, stage_of[e.label]) for e, length in zip(staged, durations, strict=True) if length]

    # Where a stage lasts until the next row, any unknown row after its first epoch might end it.
    solid = spans if timed else [span._replace(duration_s=min(span.duration_s, options.epoch_s)) for span in spans]
    if unknown := _unknown_stages(others, solid, options.epoch_s, timed=timed, may_be_events=timing != "position"):
        cause = f"{unknown[0].where} has {unknown[0].label[:40]!r}, which is not a known stage"
        raise InputError(path, cause, f"Correct it, or {_USE_CODES}")
    short = [e for e, length in zip(staged, durations, strict=True) if not length and stage_of[e.label] != UNSCORED]
    if lost := [entry.where for entry in short if entry.onset_s < spans[-1].onset_s and not _is_covered(entry, spans)]:
        warnings.append(f"stages that have no duration, or a very short one, were left out ({listing(lost, 3)})")
    lights = find_lights((entry.onset_s, entry.label) for entry in others)
    events = tuple(
        Annotation(entry.onset_s, entry.duration_s, entry.label) for entry in others if is_event(entry.label)
    )
    return Hypnogram(path, spans, timing, options, lights=lights, events=events, warnings=tuple(warnings))


def _no_stages(path: Path, staged: Sequence[Entry], others: Sequence[Entry]) -> NoStagesError:
    unknown = Counter(entry.label[:40] for entry in others if not is_event(entry.label))
    if unknown and len(unknown) <= min(10, unknown.total() - 1):
        cause = f"none of its labels ({listing(list(map(repr, unknown)))}) is a known stage"
        return NoStagesError(path, cause, f"If they are stages, {_USE_CODES}")
    if staged and not others:
        return NoStagesError(path, "all its epochs are unscored", f"If they are not, {_USE_CODES}")
    example = f" ({others[0].where} has {others[0].label[:40]!r})" if others else ""
    return NoStagesError(path, f"no sleep stages were recognised in it{example}", f"Give a hypnogram, or {_USE_CODES}")


def _given_durations(
    path: Path, staged: Sequence[Entry], options: HypnogramOptions, warnings: list[str]
) -> list[float]:
    """An entry that is too short to be a scored epoch, such as a brief `Wake` event, gets 0."""
    durations = [entry.duration_s or 0 for entry in staged]
    longest = max(durations)
    remedy = (
        f"Give onsets and durations in seconds. If its epochs do last so long, give {flag('epoch_seconds', longest)}."
    )
    if longest < min(_EPOCH_LENGTHS_S[0], options.epoch_s):
        raise InputError(path, f"its longest stage lasts {longest:g} s, as if it had {longest:g} s epochs", remedy)
    if len(durations) > 5 and min(durations) == longest > max(_EPOCH_LENGTHS_S[1], options.epoch_s):
        raise InputError(path, f"each of its rows lasts {longest:g} s", remedy)
    check_duration(path, longest)
    holes = [after.onset_s - row.onset_s >= 2 * (row.duration_s or 0) for row, after in itertools.pairwise(staged)]
    if len(holes) > 5 and all(holes):
        warnings.append("each of its stages ends long before the next begins; check that its durations are in seconds")
    shortest = min(EPOCH_S / 2, options.epoch_s / 2, statistics.median_high(durations))
    return [duration if duration >= shortest else 0 for duration in durations]


def _implied_durations(
    path: Path, staged: Sequence[Entry], options: HypnogramOptions, warnings: list[str]
) -> list[float]:
    """With a row per epoch, a missing row leaves a hole. With a row per change, each stage lasts until the next."""
    epoch_s, pairs = options.epoch_s, list(itertools.pairwise(staged))
    gaps = [after.onset_s - before.onset_s for before, after in pairs]
    repeats = [gap for gap, (before, after) in zip(gaps, pairs, strict=True) if gap and before.label == after.label]
    per_epoch = len(repeats) > len(pairs) / 10
    if per_epoch:
        step = statistics.mode(round(gap, 3) or gap for gap in repeats)
        durations = [min(gap or step, step) for gap in [*gaps, step]]
    else:
        if any(gap > epoch_s + 1 for gap in gaps):
            last = f"the last for {epoch_s:g} s"
            warnings.append(f"it gives no durations, so each stage was taken to last until the next, {last}")
        step = min(filter(None, gaps), default=epoch_s)
        durations = [gap or epoch_s for gap in [*gaps, epoch_s]]
    if step < min(_EPOCH_LENGTHS_S[0], epoch_s - 0.01) or (per_epoch and step > max(_EPOCH_LENGTHS_S[1], epoch_s)):
        remedy = "Give them in seconds or as hh:mm:ss, or name their unit (ms, min, h or epochs), as in `onset (ms)`."
        if 1 <= step < _EPOCH_LENGTHS_S[0]:
            remedy += f" If it has {step:g} s epochs, give {flag('epoch_seconds', float(step))}."
        raise InputError(path, f"its times advance by {step:g}, which is not a usual epoch in seconds", remedy)
    return durations


def _unknown_stages(
    others: Sequence[Entry], spans: Sequence[Span], epoch_s: float, *, timed: bool, may_be_events: bool
) -> list[Entry]:
    """The entries that fill whole epochs which no stage covers, unless something shows that they are other events."""
    jitter_s = max(_from_grid(span.onset_s - spans[0].onset_s, epoch_s) for span in spans)

    def fills_epochs(entry: Entry) -> bool:
        whole = not timed or bool(entry.duration_s and entry.duration_s > min(1, epoch_s / 2))
        whole = whole and (not timed or _from_grid(entry.duration_s or 0, epoch_s) < 0.5)
        off_grid_s = _from_grid(entry.onset_s - _span_before(entry, spans).onset_s, epoch_s)
        return whole and off_grid_s < min(0.5, 2 * jitter_s + 0.05) and not _is_covered(entry, spans)

    return [entry for entry in others if fills_epochs(entry) and not (is_event(entry.label) and may_be_events)]


def _span_before(entry: Entry, spans: Sequence[Span]) -> Span:
    return spans[max(0, bisect.bisect_right(spans, entry.onset_s + 0.05, key=lambda span: span.onset_s) - 1)]


def _is_covered(entry: Entry, spans: Sequence[Span]) -> bool:
    before = _span_before(entry, spans)
    return -0.5 < entry.onset_s - before.onset_s < before.duration_s - min(0.5, before.duration_s / 2)


def _from_grid(seconds: float, epoch_s: float) -> float:
    return abs((seconds + epoch_s / 2) % epoch_s - epoch_s / 2)
