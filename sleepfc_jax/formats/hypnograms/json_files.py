"""Reads JSON hypnograms: a list of stages, a list of rows, or ScoringHero's file."""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any

from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.files.tables import Row, normalise
from sleepfc_jax.formats.hypnograms.entries import NoStagesError, from_list
from sleepfc_jax.formats.hypnograms.hypnogram import Hypnogram
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions, flag
from sleepfc_jax.formats.hypnograms.tables import from_table
from sleepfc_jax.formats.hypnograms.xml_files import EXPORT_AGAIN, unknown_layout

_AUTOMATIC_SCORERS = ("yasa", "gssc", "nidra", "sleepyland")
"""As ScoringHero names them in an epoch's `source`."""


def from_json(path: Path, text: str, options: HypnogramOptions) -> Hypnogram:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(path, f"this is not valid JSON ({error})", EXPORT_AGAIN) from error
    if isinstance(content, dict):
        return _from_object(path, content, text, options)
    if not isinstance(content, list):
        raise unknown_layout(path, text, "a list of stages")
    if 1 <= len(content) <= 2 and all(isinstance(part, list) for part in content) and _are_rows(content[0]):
        return _scoring_hero(path, content[0], options)
    return _from_items(path, content, options)


def _from_object(path: Path, content: dict[str, Any], text: str, options: HypnogramOptions) -> Hypnogram:
    """Lists of one length are the columns of a table. A number beside them may give the length of an epoch."""
    lists = {key: value for key, value in content.items() if isinstance(value, list) and value}
    for key, value in content.items():  # pandas writes a column as an object whose keys are the rows' numbers
        if isinstance(value, dict) and value and all(map(str.isdigit, value)):
            lists = {"index": list(value)} | lists | {key: list(value.values())}
    named = [key for key in lists if key == options.stage_column or re.search("stag|hypno", key.lower())]
    if not named:
        if any("levels" in map(str.lower, v) for v in content.values() if isinstance(v, dict)):
            raise NoStagesError(path, "it is not a list of stages", 'Give a hypnogram, such as ["W", "N1", "N2"].')
        raise unknown_layout(path, text, 'a list of stages, or an object with such a list under "stages"')
    for key, value in content.items():
        if re.fullmatch(r"epoch ?(len|dur|sec|size|s\b).*", normalise(key)) and type(value) in (int, float):
            options = dataclasses.replace(options, epoch_seconds=options.epoch_seconds or value)
    columns = {key: value for key, value in lists.items() if len(value) == len(lists[named[0]])}
    if len(named) > 1 and not options.stage_column and not set(named) <= set(columns):
        raise InputError(path, f"{listing(named)} could each hold the stages", f"Choose with {flag('stage_column')}.")
    if len(columns) == 1 or _are_rows(lists[named[0]]):
        return _from_items(path, lists[named[0]], options)
    return _from_items(
        path, [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)], options
    )


def _scoring_hero(path: Path, epochs: list[dict[str, Any]], options: HypnogramOptions) -> Hypnogram:
    """Its second list holds other events. An epoch's `digit` repeats its stage, and `clean` does not change it."""
    hypnogram = _from_items(path, [{key: row.get(key) for key in ("start", "end", "stage")} for row in epochs], options)
    sources = {str(row.get("source")).split(" ")[0] for row in epochs}
    automatic = sorted(source for source in sources if source.lower() in _AUTOMATIC_SCORERS)
    return dataclasses.replace(hypnogram, labelled_by=listing(automatic) or None)


def _from_items(path: Path, items: list[Any], options: HypnogramOptions) -> Hypnogram:
    if _are_rows(items):
        keys = list(dict.fromkeys(key for item in items for key in item))
        rows = [Row(i, [_cell(item.get(key)) for key in keys]) for i, item in enumerate(items, 1)]
        return from_table(path, [Row(0, keys), *rows], options)
    if len(items) > 1 and all(isinstance(item, list) and 0 < len(item) <= 4 for item in items):
        return from_table(path, [Row(i, list(map(_cell, item))) for i, item in enumerate(items, 1)], options)
    return from_list(path, [(f"item {i}", _cell(item)) for i, item in enumerate(items, 1)], options)


def _are_rows(items: list[Any]) -> bool:
    return bool(items) and all(isinstance(item, dict) for item in items)


def _cell(value: object) -> str:
    return "?" if value is None else str(value).strip()
