"""Gives each night its reviewed file, if `sleepfc review` has written one."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sleepfc_jax.data.files import files_under
from sleepfc_jax.data.labelled_night import LabelledNight
from sleepfc_jax.data.sources import Source
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.recording_id import recording_id
from sleepfc_jax.formats.stored.night_files import is_model_output, recording_stem
from sleepfc_jax.formats.stored.reviewed_file import ENDING, Review, read_review, reviews_among
from sleepfc_jax.stages import UNSCORED


def with_reviews(sources: Sequence[Source], folder: Path, *, reviewed_only: bool) -> tuple[list[Source], list[str]]:
    """Returns the nights to use, and warnings. The reviews are looked for under `folder`."""
    reviews = reviews_among(files_under(folder))
    nights, displaced, left_out = [], [], []
    for source in sources:
        scorers = [path for path in source.hypnograms if not (is_model_output(path) or ".reviewed." in path.name)]
        if path := _review_of(source, reviews):
            displaced += [each.name for each in scorers]
            is_checked, source = bool(read_review(path).checked.any()), source._replace(hypnograms=(path,))
        else:
            is_checked = bool(scorers)
        if is_checked or not reviewed_only:
            nights.append(source)
        else:
            left_out.append(source.name)
    if not nights:
        remedy = "Review some with `sleepfc review`, and set data.hypnogram_dir to its --out folder."
        raise InputError(folder, "data.reviewed_only is set, but no night has a reviewed epoch", remedy)
    warnings = [f"reviewed files were used in place of {listing(displaced, 3)}"] if displaced else []
    if left_out:
        warnings.append(f"these nights were left out, because nobody has reviewed them: {listing(left_out)}")
    return nights, warnings


def without_model_labels_as_truth(nights: Sequence[LabelledNight]) -> list[LabelledNight]:
    """Among reviewed nights, one that only a model has scored is a night of which nothing has been checked."""
    if all(night.checked is None for night in nights):
        return list(nights)
    return [
        dataclasses.replace(night, checked=np.full_like(night.stages, UNSCORED)) if night.model_labelled else night
        for night in nights
    ]


def _review_of(source: Source, reviews: dict[Path, Review]) -> Path | None:
    """A review names its recording by content, because `score` gives some nights a longer name than their file's."""
    named = [path for path in source.hypnograms if path.name.endswith(ENDING) and not is_model_output(path)]
    if source.is_listed and source.hypnograms:  # the manifest's choice stands
        return next(iter(named), None)
    own = recording_id(source.recording) if reviews else ""
    matching = [path for path, review in reviews.items() if review.recording_id == own]
    if len(matching) > 1:
        matching = [path for path in matching if path.name == recording_stem(source.recording) + ENDING] or matching
    if len(matching) > 1:
        raise InputError(matching[0], f"{matching[1]} is a review of the same recording", "Keep one of them.")
    if not matching and named and read_review(named[0]).recording_id:
        cause = f"it is a review of another recording than {source.recording}"
        raise InputError(named[0], cause, "Move it away. If it does belong to this one, empty its recording_id column.")
    return next(iter(matching or named), None)
