"""Reads what is stated about a hypnogram: in its own first lines, a BIDS sidecar, or Visbrain's description."""

import dataclasses
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.files.bids import inherited
from sleepfc_jax.formats.files.tables import Row, decode_text, parse_number, read_bytes
from sleepfc_jax.formats.hypnograms.names import coarse_classes, described_stage, label_key, named_stage
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.stages import UNSCORED, stage_names

_LENGTH = re.compile(
    r"^\W*(?:epoch|rate|resolution)[ _]?(len\w*|dur\w*|size|sec\w*)?(?:[ _]?\(?s(?:ec\w*)?\)?)?[\s:=,;\"]+"
    r"(\d+(?:\.\d+)?(?: ?(?:s|secs?|seconds?|min\w*))?)\W*$",
    re.IGNORECASE | re.MULTILINE,
)
_LEGEND = re.compile(r"(?<![\w.:])(-?\d) ?= ?([^\W\d]\w*)")


def sidecars(hypnogram: Path) -> list[Path]:
    """Every file that can change how the hypnogram is read."""
    return [*_bids_sidecars(hypnogram), *filter(Path.is_file, [_description(hypnogram)])]


def with_levels_named(path: Path, rows: list[Row]) -> list[Row]:
    """Replaces each code by the name of its stage, in the columns whose BIDS `Levels` describe stages."""
    described: dict[str, Any] = {}
    for sidecar in _bids_sidecars(path):
        described |= _read_object(sidecar)
    if not (rows and described):
        return rows
    tables = [_stage_names(described.get(heading)) for heading in rows[0].cells]

    def named(row: Row) -> Row:
        cells = zip(row.cells, [*tables, *[{}] * len(row.cells)], strict=False)
        return Row(row.line, [table.get(label_key(cell), cell) if table else cell for cell, table in cells])

    return [rows[0], *map(named, rows[1:])]


def with_description(path: Path, options: HypnogramOptions) -> HypnogramOptions:
    """Visbrain keeps a list's codes, and the seconds that each value lasts, in `NAME_description.txt`."""
    if not _description(path).is_file():
        return options
    lines = (line.split() for line in decode_text(read_bytes(_description(path))).splitlines())
    values = {words[0].lower(): words[1] for words in lines if len(words) == 2}
    codes = ",".join(f"{code}={name}" for name, code in values.items() if named_stage(name) is not None)
    length_s = options.epoch_seconds or parse_number(values.get("time", ""))
    return dataclasses.replace(options, codes=options.codes or codes, epoch_seconds=length_s)


def with_statements(options: HypnogramOptions, lines: Iterable[str]) -> HypnogramOptions:
    """Takes the epochs' length and a legend of codes from the lines above the stages, unless the user gave them."""
    text = "\n".join(lines)
    lengths = (stated_seconds(match[2]) for match in _LENGTH.finditer(text) if match[1] or match[2][-1].isalpha())
    legend = {
        code: name for code, name in _LEGEND.findall(text) if named_stage(name) is not None or coarse_classes(name)
    }
    is_whole = len(legend) > 1 and len(legend) == len(dict(_LEGEND.findall(text)))
    codes = ",".join(map("=".join, legend.items())) if is_whole else None
    return dataclasses.replace(
        options, codes=options.codes or codes, epoch_seconds=options.epoch_seconds or next(lengths, None)
    )


def stated_seconds(text: str) -> float | None:
    """Reads a length such as `20`, `5.0 s` or `1min`."""
    match = re.fullmatch(r"(\d+(?:[.,]\d+)?) ?(?:s|secs?|seconds?|(min)\w*)?", text.strip(), re.IGNORECASE)
    seconds = (parse_number(match[1]) or 0) * (60 if match[2] else 1) if match else 0
    return seconds if 0.1 < seconds < 600 else None


def _description(path: Path) -> Path:
    return path.with_name(f"{path.stem}_description.txt")


def _bids_sidecars(path: Path) -> list[Path]:
    if path.suffix.lower() != ".tsv":
        return []
    found = inherited(path, "events.json") if path.stem.endswith("events") else []
    own = path.absolute().with_suffix(".json")
    return [*found, own] if own.is_file() and own not in found else found


def _read_object(sidecar: Path) -> dict[str, Any]:
    try:
        content = json.loads(decode_text(read_bytes(sidecar)))
    except (ValueError, RecursionError) as error:
        cause = f"this sidecar may say what the hypnogram's codes mean, but it is not valid JSON ({error})"
        raise InputError(sidecar, cause, "Correct it, or give --codes (or data.codes).") from error
    return content if isinstance(content, dict) else {}


def _stage_names(column: object) -> dict[str, str]:
    """Maps each code to a stage's name. A level that describes no stage maps to its description."""
    fields = {key.lower(): value for key, value in column.items()} if isinstance(column, dict) else {}
    if not isinstance(levels := fields.get("levels"), dict):
        return {}
    texts = {
        label_key(re.sub(r"^[sx](?=\d+$)", "", code)): str(
            level.get("Description") if isinstance(level, dict) else level
        )
        for code, level in levels.items()  # MATLAB can't start a key with a digit, so it puts a letter before it
    }
    stages = {code: described_stage(text) for code, text in texts.items()}
    if len(set(stages.values()) - {None, UNSCORED}) < 2:
        return {}
    return {
        code: texts[code] if stage is None else stage_names([stage])[0]
        for code, stage in stages.items()
        if stage is not None or named_stage(code) is None
    }
