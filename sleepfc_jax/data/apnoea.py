"""Selects SHHS subjects by their apnoea-hypopnoea index (AHI), as the SleepFCN paper does."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from sleepfc_jax.data.files import natural_order
from sleepfc_jax.data.sources import Source
from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.hypnograms.names import label_key
from sleepfc_jax.formats.hypnograms.times import parse_number
from sleepfc_jax.formats.table import read_records

_THRESHOLD = 5

log = logging.getLogger(__name__)


def choose_by_ahi(
    sources: Sequence[Source], *, table: str, column: str, group: str, subjects: int, all_visits: bool
) -> list[Source]:
    """Returns the nights of the first `subjects` people, in order of id, in the low or high AHI group.

    The paper does not say which people it used. An AHI is valid only for the visit at which it was measured, so nights
    from the other visit are left out unless `all_visits` is set.
    """
    path, column = Path(table).expanduser(), column.lower()
    rows = [row for _, row in read_records(path, ("nsrrid", column), "Give SHHS's dataset CSV, and its AHI column.")]
    if not all_visits:
        # If the table has no visit numbers, use the visit in its file name, or else visit 1.
        visits = [parse_number(row.get("visitnumber", "")) or _visit(path.name) or 1 for row in rows]
        visit = min(visits, default=1)
        rows = [row for row, own in zip(rows, visits, strict=True) if own == visit]
        sources = [source for source in sources if _visit(source.recording.name) in (None, visit)]
    index = {label_key(row["nsrrid"]): ahi for row in rows if (ahi := parse_number(row[column])) is not None}
    present = {source.subject for source in sources if label_key(source.subject) in index}
    if not present:
        cause = f"none of its rows has both a value of {column} and the nsrrid of a recording from the same visit"
        raise InputError(table, cause, "Give the table of the visit that the recordings are from.")
    low = {each for each in present if index[label_key(each)] < _THRESHOLD}
    members = sorted(low if group == "low" else present - low, key=natural_order)
    if not members:
        raise InputError(table, f"none of the recordings' subjects has a {group} {column}", "Check data.ahi.group.")
    if len(members) < subjects:
        log.warning("only %d subjects have a %s AHI, but %d were requested", len(members), group, subjects)
    chosen = set(members[:subjects])
    return [source for source in sources if source.subject in chosen]


def _visit(file_name: str) -> int | None:
    return int(match[1]) if (match := re.match(r"shhs([12])\b", file_name, re.IGNORECASE)) else None
