"""Scoring a night with exported models."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sleepfc_jax.analysis.staged_night import Background
from sleepfc_jax.data.preprocessing import Prepared, preprocess
from sleepfc_jax.data.quality import UNUSABLE
from sleepfc_jax.errors import InputError
from sleepfc_jax.evaluator.decoding import mean_chain
from sleepfc_jax.evaluator.layers import Array
from sleepfc_jax.formats.hypnograms.hypnogram import MODEL_LABELLED
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram
from sleepfc_jax.formats.model_file import locate_model
from sleepfc_jax.formats.run_folder import RunFolder
from sleepfc_jax.scoring.lead import read_lead
from sleepfc_jax.scoring.lights import Moment, in_bed
from sleepfc_jax.scoring.provenance import lead_warning, seen_warning
from sleepfc_jax.scoring.scored_night import ScoredNight
from sleepfc_jax.scoring.trained_network import TrainedNetwork
from sleepfc_jax.stages import UNSCORED, stage_names

PathLike = str | os.PathLike[str]
Vote = tuple[Array, Prepared]
"""One model's probabilities for one lead."""


class Model:
    """One exported model, or several whose probabilities are averaged. `load_model` makes one."""

    def __init__(self, networks: Sequence[TrainedNetwork]) -> None:
        self._networks = networks

    def score(
        self,
        recording: Any,
        *,
        rate_hz: float | None = None,
        channel: str | Sequence[str] | None = None,
        unit: str | None = None,
        hypnogram: PathLike | None = None,
        codes: str | None = None,
        lights_off: Moment | None = None,
        lights_on: Moment | None = None,
    ) -> ScoredNight:
        """Stages a file, an MNE Raw, or an array in µV with its `rate_hz`.

        Several channels are averaged. With none, it takes the lead that the model was trained on, or else the best EEG.
        `hypnogram` is a scorer's file to compare with, and never affects the stages.
        The lights bound the statistics, as clock times such as "23:10" or as seconds from the start.
        """
        names: list[Any] = list(channel) if isinstance(channel, list | tuple) and channel else [channel]
        _require_text(channel=names, codes=[codes], hypnogram=[hypnogram])
        trained_on = sorted(lead for network in self._networks for lead in network.provenance.channels)
        prefer = max(trained_on, key=trained_on.count, default=None)
        leads = [read_lead(recording, channel=name, prefer=prefer, unit=unit, rate_hz=rate_hz) for name in names]
        first = leads[0]
        bed, warnings = in_bed(first, lights_off, lights_on)
        reference = None
        if hypnogram is not None:
            scored = read_hypnogram(Path(hypnogram), codes=codes)
            reference, doubts = scored.align(first)
            if scored.by_model:
                doubts.insert(0, MODEL_LABELLED)
            warnings += seen_warning([network.provenance for network in self._networks], leads)
            warnings += [f"{Path(hypnogram).name}: {doubt}" for doubt in doubts]

        votes: list[Vote] = []
        for lead in leads:
            prepared = {settings: preprocess(lead, settings) for settings in {n.preprocessing for n in self._networks}}
            for network in self._networks:
                night, provenance = prepared[network.preprocessing], network.provenance
                votes.append((network.readout.probabilities(network.logits(night.epochs)), night))
                warnings += [*night.warnings, *lead_warning(provenance, lead.channel), *provenance.caveats]
                warnings += network.length_warning(lead)

        probabilities, flags = _average(votes)
        stages = np.where(np.isin(flags, UNUSABLE), UNSCORED, probabilities.argmax(1)).astype(np.int8)
        if decoders := [network.readout.decoder for network in self._networks if network.readout.decoder]:
            stages = mean_chain(decoders).decode(stages)
        if unstaged := np.sum(stages == UNSCORED):
            warnings.append(f"{unstaged} of {len(stages)} epochs are flat or missing, and were left as ?")
        models = [network.summary for network in self._networks]
        background = Background(
            votes[0][1].epochs, bed, reference, first.start_date, first.start_time, first.simulated, models
        )
        channels = [lead.channel for lead in leads if lead.channel]
        return ScoredNight(
            stage_names(stages), probabilities, flags, channels, list(dict.fromkeys(warnings)), background
        )


def load_model(path: PathLike = "starter", *more: PathLike) -> Model:
    """Loads exported models, to be averaged. A run's folder stands for the models of all its folds.

    The default is the starter model, which has never seen a real night in training.
    """
    _require_text(load_model=[path, *more])
    return Model([TrainedNetwork(file) for each in (path, *more) for file in _model_files(locate_model(each))])


def _require_text(**arguments: Sequence[object]) -> None:
    for name, values in arguments.items():
        if wrong := [value for value in values if not isinstance(value, str | os.PathLike | None)]:
            raise InputError(name, f"it was given a value of type {type(wrong[0]).__name__}", "Give text or a path.")


def _model_files(path: Path) -> list[Path]:
    run = RunFolder(path)
    if not path.is_dir():
        return [path]
    if run.model.is_file():
        return [run.model]
    models = [fold.model for fold in run.folds()]
    if missing := [model.parent.name for model in models if not model.is_file()]:
        raise InputError(path, f"its {missing[0]} has not finished", "Finish the run, or name single folds' model.npz.")
    return models


def _average(votes: Sequence[Vote]) -> tuple[Array, list[str]]:
    """A channel has no say in the epochs where it is flat or missing, and flags them only if no channel has."""
    flags = np.stack([night.flags for _, night in votes])
    usable = ~np.isin(flags, UNUSABLE)
    shares = np.where(usable[..., None], np.stack([probabilities for probabilities, _ in votes]), 0)
    total = np.sort(shares, axis=0).sum(0)  # sorted, so that the order of the models can't change the rounding
    count = np.where(usable.any(0), usable.sum(0), np.nan).astype(np.float32)
    remaining = np.where((flags == "clipped").any(0), "clipped", "")
    return total / count[:, None], np.where(usable.any(0), remaining, flags[0]).tolist()
