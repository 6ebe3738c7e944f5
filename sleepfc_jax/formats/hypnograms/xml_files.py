"""Reads the XML hypnograms of Profusion, NSRR, Philips (RML) and Wonambi."""

import dataclasses
import datetime as dt
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import ElementTree

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.hypnograms.entries import Entry, NoStagesError, from_entries, from_list
from sleepfc_jax.formats.hypnograms.hypnogram import Hypnogram
from sleepfc_jax.formats.hypnograms.names import is_stage_word
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions, flag
from sleepfc_jax.formats.hypnograms.times import parse_number
from sleepfc_jax.formats.recordings.recording import Lights, find_lights

EXPORT_AGAIN = "Export the hypnogram again."
_SESSION = ("Duration", "LightsOff", "LightsOn")


def from_xml(path: Path, text: str, options: HypnogramOptions) -> Hypnogram:
    try:
        root = ElementTree.fromstring(text.lstrip())
    except (ParseError, ValueError) as error:
        raise InputError(path, f"this is not valid XML ({error})", EXPORT_AGAIN) from error
    for mark, read in (
        ("SleepStages/{*}SleepStage", _profusion),
        ("ScoredEvent", _nsrr),
        ("StagingData", _philips),
        ("rater", _wonambi),
    ):
        if root.find(f".//{{*}}{mark}") is not None:
            return read(path, root, options)
    raise unknown_layout(path, text, "XML from Profusion, NSRR, Philips or Wonambi")


def unknown_layout(path: Path, text: str, known: str) -> InputError:
    remedy = "Export the stages as a table, with the headings onset,duration,stage."
    if sum(map(is_stage_word, re.findall(r"""[>"]([^<>"]{2,20})(?=[<"])""", text[:1_000_000]))) > 1:
        return InputError(path, f"it seems to hold stages, but it is not {known}", remedy)
    return NoStagesError(path, f"it is not {known}", f"Give a hypnogram. {remedy}")


def _profusion(path: Path, root: Element, options: HypnogramOptions) -> Hypnogram:
    stages = root.findall(".//{*}SleepStages/{*}SleepStage")
    labels = [(f"epoch {i}", (stage.text or "").strip()) for i, stage in enumerate(stages, 1)]
    length_s = _seconds(path, "its EpochLength", root.findtext(".//{*}EpochLength", "30"))
    if not 1 <= length_s <= 300:
        raise InputError(path, f"its EpochLength is {length_s:g} s", EXPORT_AGAIN)
    # Profusion's 4 is R&K's stage 4.
    own = dataclasses.replace(options, codes=options.codes or "rk", epoch_seconds=options.epoch_seconds or length_s)
    return dataclasses.replace(from_list(path, labels, own), lights=_lights_in_events(root, "Name"))


def _nsrr(path: Path, root: Element, options: HypnogramOptions) -> Hypnogram:
    entries = []
    for i, event in enumerate(root.iterfind(".//{*}ScoredEvent"), 1):
        label, kind = _text(event, "EventConcept") or _text(event, "Name"), _text(event, "EventType")
        if kind.lower().startswith("stages") or (not kind and is_stage_word(label)):
            times = (_seconds(path, f"event {i}'s {tag}", _text(event, tag)) for tag in ("Start", "Duration"))
            entries.append(Entry(f"event {i}", label, *times))
    hypnogram = from_entries(path, entries, "onset", options)
    return dataclasses.replace(hypnogram, lights=_lights_in_events(root, "EventConcept"))


def _philips(path: Path, root: Element, options: HypnogramOptions) -> Hypnogram:
    """The file lists only the changes of stage. It may hold a person's staging and the machine's, by several rules."""
    stagings = {
        f"{_name(scorer)}/{_name(rules)}": [(stage.get("Type", ""), stage.get("Start", "")) for stage in stages]
        for scorer in root.iterfind(".//{*}StagingData/*")
        for rules in scorer
        if (stages := rules.findall("{*}Stage"))
    }
    by_user = {name: rows for name, rows in stagings.items() if name.startswith("User") and _has_stages(rows)}
    name = _choose(path, stagings if options.stage_column else by_user or stagings, options)
    starts = [_seconds(path, f"stage {i}'s Start", start) for i, (_, start) in enumerate(stagings[name], 1)]
    session = {tag: parse_number(root.findtext(f".//{{*}}Session/{{*}}{tag}", "")) for tag in _SESSION}
    ends = [*starts[1:], max(session["Duration"] or 0, starts[-1] + options.epoch_s)]
    rows = zip(stagings[name], starts, ends, strict=True)
    entries = [Entry(f"stage {i}", label, start, end - start) for i, ((label, _), start, end) in enumerate(rows, 1)]
    return dataclasses.replace(
        from_entries(path, entries, "onset", options),
        open_ended=not session["Duration"],
        lights=Lights(session["LightsOff"] or None, session["LightsOn"] or None),
        labelled_by=None if name.startswith("User") else "the recorder's automatic staging",
        **_start(root.findtext(".//{*}Session/{*}RecordingStart", "")),
    )


def _wonambi(path: Path, root: Element, options: HypnogramOptions) -> Hypnogram:
    raters = {
        rater.get("name", str(number)): [
            (_text(epoch, "stage"), _text(epoch, "epoch_start"), _text(epoch, "epoch_end"))
            for epoch in rater.iterfind("{*}stages/{*}epoch")
        ]
        for number, rater in enumerate(root.iterfind(".//{*}rater"), 1)
    }
    started = {name: rows for name, rows in raters.items() if _has_stages(rows)}
    entries = []
    for i, (label, *times) in enumerate(
        raters[_choose(path, raters if options.stage_column else started or raters, options)], 1
    ):
        start_s, end_s = (_seconds(path, f"epoch {i}'s time", time) for time in times)
        entries.append(Entry(f"epoch {i}", label, start_s, end_s - start_s))
    hypnogram = from_entries(path, entries, "onset", options)
    return dataclasses.replace(hypnogram, **_start(root.findtext(".//{*}dataset/{*}start_time", "")))


def _choose(path: Path, scorings: Mapping[str, Sequence[tuple[str, ...]]], options: HypnogramOptions) -> str:
    """The name of the scoring to read. If the file has several that differ, the user must choose."""
    if not scorings:
        raise NoStagesError(path, "it has not been staged", "Score it, and export it again.")
    if options.stage_column and options.stage_column in scorings:
        return options.stage_column
    names = ", ".join(map(repr, scorings))
    if options.stage_column and len(scorings) > 1:
        raise InputError(path, f"it has no scoring named {options.stage_column!r}", f"Choose from {names}.")
    if len(set(map(tuple, scorings.values()))) > 1:
        raise InputError(path, f"it holds several scorings ({names})", f"Choose one with {flag('stage_column')}.")
    return next(iter(scorings))


def _has_stages(rows: Sequence[tuple[str, ...]]) -> bool:
    return any(is_stage_word(row[0]) for row in rows)


def _lights_in_events(root: Element, tag: str) -> Lights:
    events = ((parse_number(_text(event, "Start")), _text(event, tag)) for event in root.iterfind(".//{*}ScoredEvent"))
    return find_lights((start_s, text) for start_s, text in events if start_s is not None)


def _start(text: str) -> dict[str, Any]:
    with suppress(ValueError):
        start = dt.datetime.fromisoformat(text.strip())
        return {"start_date": start.date(), "start_time": start.time().replace(microsecond=0)}
    return {}


def _seconds(path: Path, what: str, text: str) -> float:
    if (number := parse_number(text)) is None:
        raise InputError(path, f"{what} is {text.strip()[:40]!r}, which is not a number", EXPORT_AGAIN)
    return number


def _text(element: Element, tag: str) -> str:
    return element.findtext(f"{{*}}{tag}", "").strip()


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]
