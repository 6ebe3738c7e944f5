"""Scores a night with exported models."""

import itertools
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sleepfc_jax.analysis.review_queue import sleep_onset_rem
from sleepfc_jax.analysis.staged_night import Background, Origin
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.evaluator.layers import Array
from sleepfc_jax.evaluator.network import Backend, NumpyBackend
from sleepfc_jax.formats.hypnograms.alignment import Alignment, align
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram, read_sequence
from sleepfc_jax.formats.recordings.opening import read_lead
from sleepfc_jax.formats.recordings.recording import Lights, Recording
from sleepfc_jax.formats.stored.model_file import ModelFile, locate_model
from sleepfc_jax.formats.stored.run_folder import RunFolder
from sleepfc_jax.nights.in_bed import Moment, in_bed, left_out_warning
from sleepfc_jax.nights.night import path_id, recording_id
from sleepfc_jax.preprocessing.pipeline import preprocess
from sleepfc_jax.preprocessing.quality import UNUSABLE
from sleepfc_jax.scoring.ensemble import Ensemble, TrainedNetwork, mean_probabilities, seen_warning
from sleepfc_jax.scoring.label_check import check_night
from sleepfc_jax.scoring.scored_night import ScoredNight
from sleepfc_jax.stages import UNSCORED, stage_names
from sleepfc_jax.system.parallel import one_blas_thread
from sleepfc_jax.system.progress import reporting

PathLike = str | os.PathLike[str]


class Model:
    """A trained model, or several whose probabilities are averaged. `load_model` and `fit` return one.

    Unless it was loaded with `backend="jax"`, it runs in NumPy and does not import JAX.

    Example:
        >>> model = sleepfc_jax.load_model("runs/fit/model.npz")
        >>> night = model.score("nights/a.edf")
    """

    def __init__(self, networks: Sequence[TrainedNetwork]) -> None:
        self._ensemble = Ensemble(networks)

    def score(
        self,
        recording: Any,
        *,
        rate_hz: float | None = None,
        channel: str | Sequence[str] | None = None,
        unit: str | None = None,
        hypnogram: PathLike | Iterable[str | int] | None = None,
        codes: str | None = None,
        lights_off: Moment | None = None,
        lights_on: Moment | None = None,
        epoch_seconds: float | None = None,
        stage_column: str | None = None,
        time_zone: str | None = None,
        hypnogram_shift: float | None = None,
    ) -> ScoredNight:
        """Gives a stage to each 30 s epoch of a recording.

        Args:
            recording: The path of a recording, an MNE Raw, or an array of one lead in µV. The array is either
                one-dimensional, or has the shape (epochs, samples) with consecutive epochs of 30 s.
            rate_hz: The sampling rate of an array. Files and Raws have their own.
            channel: The lead to score, such as "C4-M1", or a list of leads to average. The default is the lead that
                the model was trained on, or else the most suitable EEG lead.
            unit: "V", "mV", "uV" or "nV", if the recording's own unit is missing or wrong.
            hypnogram: A scorer's stages to compare with, as a file or as a list with one stage for each epoch.
                It never changes the model's stages.
            codes: What the hypnogram's numbers mean: "aasm", "rk", or a mapping such as "0=W,1=N1,2=N2,3=N3,5=REM".
            lights_off: Where the statistics start, as a clock time such as "23:10" or as seconds from the start.
            lights_on: Where the statistics end.
                Without these two, any annotations of the lights are used.
            epoch_seconds: The length of the hypnogram's epochs, if it is not 30 s.
            stage_column: The hypnogram's column or rater to read, if it has several.
            time_zone: The zone of the recording's clock, such as "Europe/Berlin", for a hypnogram with times in UTC.
            hypnogram_shift: Seconds to add to the hypnogram's times. 0 confirms that they are right as they are.

        Returns:
            The scored night. Read its `warnings` before you use it.

        Example:
            >>> night = model.score("nights/a.edf", hypnogram="nights/a.txt")
            >>> kappa = night.agreement["kappa"]
        """
        ensemble, networks = self._ensemble, self._ensemble.networks
        names: list[Any] = list(channel) if isinstance(channel, list | tuple) and channel else [channel]
        for argument, value in [("unit", unit), *(("channel", name) for name in names)]:
            if not isinstance(value, str | None):
                raise InputError(argument, f"it was given a value of type {type(value).__name__}", "Give text.")
        options = HypnogramOptions(codes, epoch_seconds, stage_column, time_zone, hypnogram_shift)
        leads = [
            read_lead(recording, channel=name, prefer=ensemble.usual_lead, unit=unit, rate_hz=rate_hz) for name in names
        ]
        first = leads[0]
        with reporting(), one_blas_thread():
            aligned = None if hypnogram is None else aligned_hypnogram(hypnogram, options, first)
            bed, warnings = in_bed(first, lights_off, lights_on, aligned.lights if aligned else Lights())
            if aligned:
                warnings += seen_warning([network.provenance for network in networks], leads) + aligned.warnings
            probabilities, flags, epochs, lead_warnings = _stage(ensemble, leads)

        warnings += lead_warnings
        stages = ensemble.decode(np.where(np.isin(flags, UNUSABLE), UNSCORED, probabilities.argmax(1)))
        if lights_off is None and lights_on is None:
            warnings += left_out_warning(stages, bed)
        if unstaged := np.sum(stages == UNSCORED):
            warnings.append(f"{unstaged} of {len(stages)} epochs are flat or missing, and were left as ?")
        if early := sleep_onset_rem(stages, bed):
            last = early.stop - 1
            where = f"epochs {early.start} to {last}" if last > early.start else f"epoch {last}"
            warnings.append(
                f"REM was scored within 15 minutes of sleep onset, in {where}. "
                "Check this against the EOG and the chin EMG. Sleep-onset REM is a clinical sign, "
                "but one EEG lead can mistake drowsiness for it"
            )
        background = Background(
            source=_origin(recording, first),
            inputs=[Path(each) for each in (recording, hypnogram) if isinstance(each, str | os.PathLike)],
            epochs=epochs,
            in_bed=bed,
            reference=aligned.checked if aligned else None,
            start_date=first.start_date,
            start_time=first.start_time,
            simulated=first.simulated,
            models=[network.summary for network in networks],
        )
        channels = [lead.channel for lead in leads if lead.channel]
        return ScoredNight(
            stage_names(stages), probabilities, flags, channels, list(dict.fromkeys(warnings)), background
        )

    def __repr__(self) -> str:
        networks = self._ensemble.networks
        facts = [listing(sorted({network.name for network in networks}))]
        if len(networks) > 1:
            facts.append(f"the mean of {len(networks)} models")
        facts.append(f"{sum(network.file.parameters for network in networks):,} parameters")
        if lead := self._ensemble.usual_lead:
            facts.append(f"lead {lead}")
        if all(network.provenance.simulated for network in networks):
            facts.append("trained on simulated nights only")
        return f"<Model {', '.join(facts)}>"


def open_model(paths: Sequence[PathLike] = (), backend: Callable[[ModelFile], Backend] = NumpyBackend) -> Model:
    """Averages the models that the paths name. Without any, it is the starter."""
    return Model([TrainedNetwork(file, backend) for path in paths or ["starter"] for file in model_files(path)])


def aligned_hypnogram(hypnogram: object, options: HypnogramOptions, recording: Recording) -> Alignment:
    """Reads a hypnogram, lines it up with the recording, and checks it against the signal."""
    if isinstance(hypnogram, str | os.PathLike):
        scored = read_hypnogram(Path(hypnogram), options)
    else:
        scored = read_sequence("hypnogram", hypnogram, options)
    aligned = align(scored, recording)
    warnings = scored.model_warnings + aligned.warnings + check_night(aligned.stages, recording, options)
    return aligned._replace(warnings=[f"{scored.path.name}: {warning}" for warning in warnings])


def _origin(recording: object, lead: Recording) -> Origin:
    """Names the recording. An array or a Raw is named by its digest, so that different signals get different files."""
    if isinstance(recording, str | os.PathLike):
        return Origin(Path(recording).name, path_id(Path(recording)), recording_id(Path(recording)))
    digest = lead.digest
    return Origin(f"night-{digest[:8]}", digest)


def model_files(name: PathLike) -> list[Path]:
    """Returns the files that `load_model` reads for this name."""
    run = RunFolder(path := locate_model(name))
    if not path.is_dir():
        return [path]
    if run.model.is_file():
        return [run.model]
    models = [fold.model for fold in run.folds()]
    if missing := [model.parent.name for model in models if not model.is_file()]:
        raise InputError(
            path, f"its {missing[0]} has not finished", "Finish the run, or give the model.npz of a finished fold."
        )
    return models


def _stage(ensemble: Ensemble, leads: Sequence[Recording]) -> tuple[Array, list[str], Array, list[str]]:
    """Returns the mean probabilities, each epoch's flag, the first lead's prepared signal, and warnings.

    A lead is ignored in the epochs where it is flat or missing. An epoch is flagged as flat or as a gap only if no lead
    is usable.
    """
    votes, vote_flags, warnings, first_signal = [], [], [], None
    for lead, settings in itertools.product(leads, ensemble.preprocessings):
        night = preprocess(lead, settings)
        first_signal = night.epochs if first_signal is None else first_signal
        warnings += ensemble.amplitude_warning(settings, {lead.channel or "the signal": night.amplitude_uv})
        for network in ensemble.networks:
            if network.preprocessing == settings:
                votes.append(network.probabilities(night.epochs))
                vote_flags.append(night.flags)
                warnings += night.warnings + network.warnings_for(lead)
        del night  # so that no more than two prepared signals are in memory
    assert first_signal is not None
    flags = np.stack(vote_flags)
    usable = ~np.isin(flags, UNUSABLE)
    remaining = np.where((flags == "clipped").any(0), "clipped", "")
    return (
        mean_probabilities(votes, usable),
        np.where(usable.any(0), remaining, flags[0]).tolist(),
        first_signal,
        warnings,
    )
