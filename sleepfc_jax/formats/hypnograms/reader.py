"""Reads a hypnogram in any supported format. The format is detected from the file's content."""

import contextlib
import dataclasses
import datetime as dt
import json
import re
from collections.abc import Iterable, Mapping, Set
from pathlib import Path
from xml.etree.ElementTree import ParseError

from defusedxml import ElementTree

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.edf import read_annotations
from sleepfc_jax.formats.edf_header import is_edf, read_header
from sleepfc_jax.formats.hypnograms.entries import Entry, from_entries, from_list
from sleepfc_jax.formats.hypnograms.hypnogram import Hypnogram, Span
from sleepfc_jax.formats.hypnograms.tables import from_table
from sleepfc_jax.formats.hypnograms.times import parse_number
from sleepfc_jax.formats.night_outputs import is_model_output
from sleepfc_jax.formats.prepared_night import is_prepared, read_prepared_labels
from sleepfc_jax.formats.table import Row, read_bytes, read_tables
from sleepfc_jax.formats.text import decode_text
from sleepfc_jax.stages import EPOCH_S, UNSCORED

_EXPORT_AGAIN = "Export the hypnogram again."


def read_hypnogram(path: Path, *, codes: str | None = None) -> Hypnogram:
    """Reads a hypnogram file. `codes` says what its numbers mean: `aasm`, `rk`, or a mapping such as `0=W,1=N1`."""
    hypnogram = _read(path, codes)
    return dataclasses.replace(hypnogram, by_model=True) if is_model_output(path) else hypnogram


def read_sequence(argument: str, stages: object, codes: str | None) -> Hypnogram:
    """Reads a Python list or array that has one stage for each epoch. `argument` is its name in messages."""
    is_sequence = isinstance(stages, Iterable) and not isinstance(stages, str | bytes | Mapping | Set)
    if not isinstance(stages, Iterable) or not is_sequence or getattr(stages, "ndim", 1) != 1:
        raise InputError(argument, "it is not a list of stages", 'Give one such as ["W", "N1", "N2"].')
    labels = [str(stage).strip() for stage in stages]
    if set(labels) == {"?"}:  # a file without stages is a mistake, but a night without signal gives this list
        return Hypnogram(Path(argument), [Span(0, len(labels) * EPOCH_S, UNSCORED)], "onset")
    return from_list(Path(argument), [(f"item {i}", label) for i, label in enumerate(labels)], codes)


def _read(path: Path, codes: str | None) -> Hypnogram:
    if path.is_file() and is_edf(path):
        return _from_edf(path, codes)
    if is_prepared(path):
        return from_list(path, [(f"y[{i}]", y) for i, y in enumerate(read_prepared_labels(path))], codes or "aasm")
    content = read_bytes(path)
    start = decode_text(content[:4096]).lstrip()
    if not content.strip():
        raise InputError(path, "the file is empty", _EXPORT_AGAIN)
    if start.startswith("version https://git-lfs"):
        raise InputError(path, "this is a Git LFS pointer, not the data", "Fetch it with `git lfs pull`.")
    if start.startswith("<"):
        return _from_xml(path, decode_text(content), codes)
    if re.match(r'\{|\[\s*(["{\[\]\d-]|null|NaN|Infinity|true|false)', start):
        return _from_json(path, decode_text(content), codes)

    errors = []
    for rows in read_tables(path, content):  # the first sheet that holds stages
        try:
            return _with_origin(from_table(path, rows, codes), start)
        except InputError as error:
            errors.append((len(rows), error))
    raise max(errors, key=lambda sized: sized[0])[1] if errors else InputError(path, "it has no sheet", _EXPORT_AGAIN)


def _with_origin(hypnogram: Hypnogram, text: str) -> Hypnogram:
    """Sets the start date and time from the `orig_time` comment that MNE writes in its text files."""
    with contextlib.suppress(ValueError):
        if match := re.search(r"^# orig_time : (\S+ [\d:]{8})", text, re.MULTILINE):
            origin = dt.datetime.fromisoformat(match[1])
            return dataclasses.replace(hypnogram, start_date=origin.date(), start_time=origin.time())
    return hypnogram


def _from_edf(path: Path, codes: str | None) -> Hypnogram:
    header = read_header(path)
    entries = [
        Entry(f"second {onset:g}", text.strip(), onset, length) for onset, length, text in read_annotations(header)
    ]
    hypnogram = from_entries(path, entries, "onset", codes)
    # If the file also has signals, its header warnings are reported when the signal is read.
    warnings = hypnogram.warnings + (() if header.channels else header.warnings)
    return dataclasses.replace(hypnogram, start_date=header.start_date, start_time=header.start_time, warnings=warnings)


def _from_json(path: Path, text: str, codes: str | None) -> Hypnogram:
    try:
        items = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(path, f"this is not valid JSON ({error})", _EXPORT_AGAIN) from error
    if isinstance(items, dict):
        items = items.get("stages", items.get("hypnogram"))
    if not isinstance(items, list):
        raise InputError(path, "this JSON is not a list of stages", 'Give one such as ["W", "N1", "N2"].')
    if items and all(isinstance(item, dict) for item in items):
        rows = [Row(i, [str(item.get(key, "")) for key in items[0]]) for i, item in enumerate(items, 1)]
        return from_table(path, [Row(0, list(items[0])), *rows], codes)
    return from_list(path, [(f"item {i}", str(item).strip()) for i, item in enumerate(items, 1)], codes)


def _from_xml(path: Path, text: str, codes: str | None) -> Hypnogram:
    try:
        root = ElementTree.fromstring(text.lstrip())
    except (ParseError, ValueError) as error:
        raise InputError(path, f"this is not valid XML ({error})", _EXPORT_AGAIN) from error

    if stages := root.findall(".//{*}SleepStages/{*}SleepStage"):  # Profusion, where 4 means R&K stage 4
        if parse_number(length := root.findtext(".//{*}EpochLength", "30")) != 30:
            raise InputError(path, f"its epochs last {length.strip()} s", "Export it with epochs of 30 s.")
        labels = [(f"epoch {i}", (stage.text or "").strip()) for i, stage in enumerate(stages, 1)]
        return from_list(path, labels, codes or "rk")

    entries = []
    for i, event in enumerate(root.iterfind(".//{*}ScoredEvent"), 1):  # NSRR
        if event.findtext("{*}EventType", "").strip().lower().startswith("stages"):
            start, duration = (parse_number(event.findtext(tag, "")) for tag in ("{*}Start", "{*}Duration"))
            if start is None or duration is None:
                raise InputError(path, f"event {i} has no valid Start or Duration", _EXPORT_AGAIN)
            entries.append(Entry(f"event {i}", event.findtext("{*}EventConcept", "").strip(), start, duration))
    return from_entries(path, entries, "onset", codes)
