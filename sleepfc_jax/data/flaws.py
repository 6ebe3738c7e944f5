"""Finds problems in a dataset that make results less reliable. A run stores them and shows them in its report."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sleepfc_jax.data.labelled_night import LabelledNight, amplitudes, by_dataset
from sleepfc_jax.errors import listing
from sleepfc_jax.formats.recordings.channels import same_lead
from sleepfc_jax.nights.doubts import absent_stages, coarse_stages
from sleepfc_jax.nights.night import Night
from sleepfc_jax.preprocessing.amplitude import mixed_warning
from sleepfc_jax.preprocessing.pipeline import Preprocessing
from sleepfc_jax.stages import UNSCORED


def find_flaws(sources: Sequence[Night], nights: Sequence[LabelledNight], preprocessing: Preprocessing) -> list[str]:
    """Returns one warning for each problem, with the most serious first."""
    unscaled = by_dataset(nights).values() if preprocessing.scaling == "none" else ()
    return [
        *_copied_signals(nights),
        *_model_labels(nights),
        *_partly_reviewed(nights),
        *_shared_hypnograms(sources),
        *coarse_stages({night.name: night.stages for night in nights}),
        *(absent_stages([night.stages for night in nights]) if len({night.subject for night in nights}) > 1 else ()),
        *(warning for own in unscaled for warning in mixed_warning(amplitudes(own))),
        *(warning for name, own in by_dataset(nights).items() for warning in _mixed_leads(own, name)),
        *_reading_warnings(nights),
    ]


def _copied_signals(nights: Sequence[LabelledNight]) -> list[str]:
    first_with: dict[str, LabelledNight] = {}
    copies = {
        night.name: first.name
        for night in nights
        for lead in night.leads
        if (first := first_with.setdefault(lead.digest, night)).subject != night.subject
    }
    if not copies:
        return []
    pairs = listing([f"{copy} = {first}" for copy, first in copies.items()], 3)
    return [f"different subjects have the same signal ({pairs}), so the test results may be too high"]


def _model_labels(nights: Sequence[LabelledNight]) -> list[str]:
    if not (names := [night.name for night in nights if night.model_labelled and night.checked is None]):
        return []
    return [
        f"{len(names)} of {len(nights)} nights are model-labelled ({listing(names, 3)}): a model wrote their "
        "hypnograms. Unless a scorer has corrected them, the results show agreement with a model, not with a scorer"
    ]


def _partly_reviewed(nights: Sequence[LabelledNight]) -> list[str]:
    reviewed = [night for night in nights if night.checked is not None]
    checked = sum(int(np.sum(night.truth != UNSCORED)) for night in reviewed)
    if not any(np.any(night.truth != night.stages) for night in reviewed):
        return []
    return [
        f"people have checked {checked:,} of the {sum(map(len, reviewed)):,} epochs of {len(reviewed)} nights. The "
        "others are model-labelled: they are trained on unless data.reviewed_only is set, and never count towards "
        "agreement. A reviewer sees the doubtful epochs first, so agreement on them is not that on whole nights"
    ]


def _shared_hypnograms(sources: Sequence[Night]) -> list[str]:
    owners: dict[Path, Night] = {}
    return [
        f"{source.name} has been given the hypnogram of {owners[path].name}"
        for source in sources
        if (path := source.hypnogram) and source.hypnogram_shift is None
        if owners.setdefault(path, source).recording != source.recording
    ]


def _mixed_leads(nights: Sequence[LabelledNight], dataset: str) -> list[str]:
    leads = sorted({night.channel for night in nights} - {""})
    if all(same_lead(lead, leads[0]) for lead in leads):
        return []
    field = f"data.datasets.{dataset}.channel" if dataset else "data.channel"
    return [f"the nights use different leads ({listing(leads)}); set {field} to use one lead for all"]


def _reading_warnings(nights: Sequence[LabelledNight]) -> list[str]:
    names = defaultdict(list)
    for night in nights:
        for warning in night.warnings:
            names[warning].append(night.name)
        for lead in night.extra_leads:
            for warning in lead.warnings:
                if warning not in night.warnings:
                    names[warning].append(f"{night.name} ({lead.channel})")
    return [f"{listing(each, 3)}: {warning}" for warning, each in names.items()]
