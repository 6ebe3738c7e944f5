"""Scores a night with exported models."""

import copy
import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sleepfc_jax.analysis.review_queue import sleep_onset_rem, unsure_warning
from sleepfc_jax.analysis.sleep_statistics import unreliable_warning
from sleepfc_jax.analysis.staged_night import Background, Origin
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.evaluator.network import Backend, NumpyBackend
from sleepfc_jax.formats.hypnograms.alignment import Alignment, align
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram, read_sequence
from sleepfc_jax.formats.recordings.annotations import Lights
from sleepfc_jax.formats.recordings.edf import changed_while_read
from sleepfc_jax.formats.recordings.inputs import split_channels
from sleepfc_jax.formats.recordings.mne_files import as_raw
from sleepfc_jax.formats.recordings.opening import eeg_leads, read_lead
from sleepfc_jax.formats.recordings.recording import Recording
from sleepfc_jax.formats.stored.model_file import ModelFile, locate_model
from sleepfc_jax.formats.stored.run_folder import RunFolder
from sleepfc_jax.nights.in_bed import Moment, in_bed, in_bed_warnings
from sleepfc_jax.nights.night import path_id, recording_id
from sleepfc_jax.scoring.ensemble import Ensemble, TrainedNetwork, seen_warning
from sleepfc_jax.scoring.label_check import check_night
from sleepfc_jax.scoring.leads import LeadVotes
from sleepfc_jax.scoring.other_channels import OtherChannels
from sleepfc_jax.scoring.scored_night import ScoredNight
from sleepfc_jax.scoring.stream import Stream
from sleepfc_jax.stages import NO_EEG, RATE_HZ, UNSCORED, UNUSABLE, stage_names
from sleepfc_jax.system.parallel import one_blas_thread
from sleepfc_jax.system.progress import reporting

PathLike = str | os.PathLike[str]
ALL_LEADS = "all"


class Model:
    """A trained model, or several whose probabilities are averaged. `load_model` and `fit` return one.

    Unless it was loaded with `backend="jax"`, it runs in NumPy and does not import JAX.

    Example:
        >>> model = sleepfc_jax.load_model("runs/fit/model.npz")
        >>> night = model.score("nights/a.edf")
    """

    def __init__(self, networks: Sequence[TrainedNetwork]) -> None:
        self._ensemble = Ensemble(networks)

    @property
    def window(self) -> dict[str, Any]:
        """What the network reads at a time.

        It has the number of "epochs", which of them it "labels", how many are "labelled", and one window's "shape".
        """
        windows = (network.window for network in self._ensemble.networks)
        facts = [{name: getattr(own, name) for name in ("epochs", "labels", "labelled", "shape")} for own in windows]
        return self._shared("windows", facts)

    @property
    def inputs(self) -> list[dict[str, Any]]:
        """The network's channels, in order.

        Each has its "kind", the "leads" that it was trained on, the "rate_hz" and the "preprocessing".
        """
        networks = self._ensemble.networks
        [kinds] = self._shared("inputs", [{"kinds": each.inputs.kinds} for each in networks]).values()
        preprocessing = self._shared("preprocessing", [dataclasses.asdict(each.preprocessing) for each in networks])

        def describe(i: int, kind: str) -> dict[str, Any]:
            leads = {
                lead
                for own in networks
                for lead in (own.inputs.channels[i].prefer if own.inputs.others else own.provenance.channels)
            }
            own = {"eeg": preprocessing, "eog": preprocessing | {"restore": False}, "emg": {"envelope": True}}[kind]
            return {"kind": kind, "leads": sorted(leads), "rate_hz": RATE_HZ, "preprocessing": own}

        return list(itertools.starmap(describe, enumerate(kinds)))

    @property
    def provenance(self) -> dict[str, Any]:
        """What the model was trained on, and how.

        It has the "name", the "subjects" and "datasets" that it has seen, and whether it knows only "simulated" nights.
        Under "models" is the whole record of each model that is averaged, as `docs/reference.md` lists it.
        """
        networks = self._ensemble.networks
        return {
            "name": ", ".join(sorted({network.name for network in networks})),
            "simulated": all(network.provenance.simulated for network in networks),
            "subjects": sorted({subject for network in networks for subject in network.provenance.subjects}),
            "datasets": sorted({dataset for network in networks for dataset in network.provenance.datasets}),
            "models": [copy.deepcopy(network.file.provenance) for network in networks],
        }

    def _shared(self, what: str, values: Sequence[dict[str, Any]]) -> dict[str, Any]:
        if any(value != values[0] for value in values):
            raise InputError(repr(self), f"the models that it averages differ in their {what}", "Load one at a time.")
        return values[0]

    def score(
        self,
        recording: Any,
        *,
        rate_hz: float | None = None,
        channel: str | Sequence[str] | None = None,
        unit: str | None = None,
        hypnogram: PathLike | Iterable[str | int] | None = None,
        codes: str | None = None,
        lights_off: Moment | Sequence[Moment] | None = None,
        lights_on: Moment | Sequence[Moment] | None = None,
        epoch_seconds: float | None = None,
        stage_column: str | None = None,
        time_zone: str | None = None,
        hypnogram_shift: float | None = None,
    ) -> ScoredNight:
        """Gives a stage to each 30 s epoch of a recording.

        Args:
            recording: The path of a recording, an MNE Raw or Epochs, or an array of one lead in µV. The array is
                one-dimensional, or has the shape (epochs, samples) with consecutive epochs of 30 s. For a model of
                several `inputs`, it has a last axis for those.
            rate_hz: The sampling rate of an array. Files and Raws have their own.
            channel: The lead to score, such as "C4-M1", a list of leads to average, or "all". The default is the lead
                that the model was trained on, or else the most suitable EEG lead. Only where the default lead has no
                EEG does another take its place. An entry such as "emg=X5" names one of the model's other inputs.
            unit: "V", "mV", "uV" or "nV", if the recording's own unit is missing or wrong.
            hypnogram: A scorer's stages to compare with, as a file, MNE Annotations, or a list of each epoch's stage.
                It never changes the model's stages.
            codes: What the hypnogram's numbers mean: "aasm", "rk", or a mapping such as "0=W,1=N1,2=N2,3=N3,5=REM".
            lights_off: Where the statistics start, as a clock time such as "23:10" or as seconds from the start.
                A clock time may have a date. For a recording of several nights, give a list for this and the next.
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
        recording, prefer = as_raw(recording), ensemble.usual_lead
        names, named = split_channels(names)
        names, beside = names or [None], OtherChannels(recording, ensemble, named, unit, rate_hz)
        others = functools.partial(eeg_leads, recording, prefer)

        def read(name: str | None) -> Recording:
            return read_lead(beside.main, channel=name, prefer=prefer, unit=unit, rate_hz=rate_hz)

        id_before = recording_id(Path(recording)) if isinstance(recording, str | os.PathLike) else None
        leads = _every_lead(others(), read) if names == [ALL_LEADS] else map(read, names)  # read one at a time
        first, votes = next(leads), LeadVotes(ensemble, beside)
        with reporting(), one_blas_thread():
            aligned = None if hypnogram is None else aligned_hypnogram(hypnogram, options, first, recording)
            bed, warnings = in_bed(
                first, (lights_off, lights_on), first.lights.or_else(aligned.lights if aligned else Lights())
            )
            seen: list[str] = []
            for lead in itertools.chain([first], leads):
                seen = seen or (seen_warning([network.provenance for network in networks], lead) if aligned else [])
                votes.add(lead)
            warnings += seen + (aligned.warnings if aligned else [])
            votes.fill_from_other_leads(others, None if any(names) else read)

        if (origin := _origin(recording, first)).recording_id != id_before:
            raise changed_while_read(recording)
        warnings += votes.warnings + beside.warnings
        probabilities, flags = votes.probabilities, votes.flags
        stages = ensemble.stages(probabilities)
        warnings += in_bed_warnings(stages, bed) + unsure_warning(stages[bed.epochs], probabilities[bed.epochs])
        if unstaged := np.sum(stages == UNSCORED):
            cause = "have no EEG" if NO_EEG in flags else "are flat or missing"
            warnings.append(f"{unstaged} of {len(stages)} epochs {cause}, and were left as ?")
        warnings += unreliable_warning(np.isin(flags, UNUSABLE)[bed.epochs])
        if early := sleep_onset_rem(stages, bed.epochs):
            last = early.stop - 1
            where = f"epochs {early.start} to {last}" if last > early.start else f"epoch {last}"
            warnings.append(
                f"REM was scored within 15 minutes of sleep onset, in {where}. "
                "Check this against the EOG and the chin EMG. Sleep-onset REM is a clinical sign, "
                f"but {'a model' if beside.labels else 'one EEG lead'} can mistake drowsiness for it"
            )
        background = Background(
            source=origin,
            inputs=[Path(each) for each in (recording, hypnogram) if isinstance(each, str | os.PathLike)],
            epochs=votes.signal,
            bed=bed,
            reference=aligned.checked if aligned else None,
            start_date=first.start_date,
            start_time=first.start_time,
            simulated=first.simulated,
            models=[network.summary for network in networks],
        )
        channels = list(filter(None, dict.fromkeys(votes.channels + beside.labels)))
        warnings = list(dict.fromkeys(warnings))
        return ScoredNight(
            stage_names(stages), probabilities, flags, channels, warnings, background, votes.leads, votes.first
        )

    def stream(self, *, rate_hz: float, unit: str | None = None) -> Stream:
        """Starts to stage a night while it is being recorded. An epoch's stage never depends on later samples.

        Args:
            rate_hz: The sampling rate.
            unit: "V", "mV", "uV" or "nV". The default is µV.

        Returns:
            The stream. Its `push(samples)` takes any number of new samples, and returns the epochs that they complete.
            Each has its number in `epoch`, its `stage`, `probabilities` and `flag`, `warming_up`, and any `missing`
            inputs. For a model of several `inputs`, the samples are (samples, channels).

        Example:
            >>> stream = model.stream(rate_hz=256)
            >>> new_epochs = stream.push([12.5, 14.0, 9.5])
        """
        return Stream(self._ensemble, rate_hz, unit)

    def __repr__(self) -> str:
        networks = self._ensemble.networks
        facts = [listing(sorted({network.name for network in networks}))]
        if len(networks) > 1:
            facts.append(f"the mean of {len(networks)} models")
        facts.append(f"{sum(network.file.parameters for network in networks):,} parameters")
        if lead := self._ensemble.usual_lead:
            facts.append(f"lead {lead}")
        facts += sorted({f"inputs {','.join(own.inputs.kinds)}" for own in networks if own.inputs.others})
        if all(network.provenance.simulated for network in networks):
            facts.append("trained on simulated nights only")
        return f"<Model {', '.join(facts)}>"


def open_model(paths: Sequence[PathLike] = (), backend: Callable[[ModelFile], Backend] = NumpyBackend) -> Model:
    """Averages the models that the paths name. Without any, it is the starter."""
    return Model([TrainedNetwork(file, backend) for path in paths or ["starter"] for file in model_files(path)])


def aligned_hypnogram(
    hypnogram: object, options: HypnogramOptions, recording: Recording, raw: object = None
) -> Alignment:
    """Reads a hypnogram, lines it up with the recording, and checks it against the signal."""
    if isinstance(hypnogram, str | os.PathLike):
        scored = read_hypnogram(Path(hypnogram), options)
    else:
        scored = read_sequence("hypnogram", hypnogram, options, raw)
    scored.scale.require_five_stages(scored.path)
    aligned = align(scored, recording)
    warnings = scored.model_warnings + aligned.warnings + check_night(aligned.stages, recording, options)
    return aligned._replace(warnings=[f"{scored.path.name}: {warning}" for warning in warnings])


def _every_lead(names: Sequence[str], read: Callable[[str | None], Recording]) -> Iterator[Recording]:
    """Leaves out those that can't be read, unless that is all of them."""
    has_any = False
    for name in names:
        with suppress(InputError):
            yield read(name)
            has_any = True
    if not has_any:
        yield read(None)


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
