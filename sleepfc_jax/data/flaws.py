"""Finds problems in a dataset that make results less reliable. A run stores them and shows them in its report."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from sleepfc_jax.data.night import Night
from sleepfc_jax.data.sources import Source
from sleepfc_jax.errors import listing
from sleepfc_jax.formats.channels import same_lead


def find_flaws(sources: Sequence[Source], nights: Sequence[Night]) -> list[str]:
    """Returns one warning for each problem, with the most serious first."""
    return [
        *_copied_signals(nights),
        *_model_labels(nights),
        *_shared_hypnograms(sources),
        *_mixed_leads(nights),
        *_reading_warnings(nights),
    ]


def _copied_signals(nights: Sequence[Night]) -> list[str]:
    first_with: dict[str, Night] = {}
    copies = [night for night in nights if first_with.setdefault(night.digest, night).subject != night.subject]
    if not copies:
        return []
    pairs = listing([f"{night.name} = {first_with[night.digest].name}" for night in copies], 3)
    return [f"different subjects have the same signal ({pairs}), so the test results may be too high"]


def _model_labels(nights: Sequence[Night]) -> list[str]:
    if not (names := [night.name for night in nights if night.model_labelled]):
        return []
    return [
        f"{len(names)} of {len(nights)} nights are model-labelled ({listing(names, 3)}): a model wrote their "
        "hypnograms. Unless a scorer has corrected them, the results show agreement with a model, not with a scorer"
    ]


def _shared_hypnograms(sources: Sequence[Source]) -> list[str]:
    owners: dict[Path, Source] = {}
    return [
        f"{source.name} has been given the hypnogram of {owners[path].name}"
        for source in sources
        if source.is_listed and source.hypnogram_shift is None
        for path in source.hypnograms
        if owners.setdefault(path, source).recording != source.recording
    ]


def _mixed_leads(nights: Sequence[Night]) -> list[str]:
    leads = sorted({night.channel for night in nights} - {""})
    if all(same_lead(lead, leads[0]) for lead in leads):
        return []
    return [f"the nights use different leads ({listing(leads)}); set data.channel to use one lead for all"]


def _reading_warnings(nights: Sequence[Night]) -> list[str]:
    names = defaultdict(list)
    for night in nights:
        for warning in night.warnings:
            names[warning].append(night.name)
    return [f"{listing(each, 3)}: {warning}" for warning, each in names.items()]
