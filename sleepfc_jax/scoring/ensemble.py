"""Exported networks with the records of their training data, and their average. No result depends on their order."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sleepfc_jax.data.labelled_night import LabelledNight
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.evaluator.decoding import decoded, mean_chain
from sleepfc_jax.evaluator.layers import Array
from sleepfc_jax.evaluator.network import Backend, Network, NumpyBackend
from sleepfc_jax.formats.recordings.channels import parse_lead, same_lead
from sleepfc_jax.formats.recordings.inputs import Input, Inputs
from sleepfc_jax.formats.recordings.recording import Recording
from sleepfc_jax.formats.stored.model_file import REMEDY, STARTER, ModelFile
from sleepfc_jax.preprocessing.pipeline import Preprocessing
from sleepfc_jax.preprocessing.quality import Amplitudes, Fidelity, foreign_warning
from sleepfc_jax.stages import EPOCH_S, Stages

_LONGEST_NIGHT_H = 14


@dataclass(frozen=True)
class Provenance:
    channels: tuple[str, ...]
    """The main leads, from which scoring takes the lead that it prefers."""
    subjects: frozenset[str]
    digests: frozenset[str]
    simulated: bool
    """Whether the model was trained on simulated nights only."""
    trimmed: bool
    """Whether the training nights were trimmed to the sleep period plus a margin of wake."""
    other_channels: tuple[str, ...] = ()
    """The other leads that the model was trained on."""
    datasets: frozenset[str] = frozenset()
    """The pooled datasets that the model was trained on. Their subjects are named `DATASET/SUBJECT`."""
    amplitudes: tuple[Amplitudes, ...] = ()
    """The size of the EEG in each training set. Models of format version 3 and earlier don't know it."""
    needs: Fidelity = field(default_factory=Fidelity)

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Provenance":
        channels, subjects, digests = (tuple(map(str, stored[name])) for name in ("channels", "subjects", "digests"))
        trimmed = stored.get("wake_margin") is not None
        others, datasets = (tuple(map(str, stored.get(name, ()))) for name in ("other_channels", "datasets"))
        simulated = bool(stored["simulated"])
        sets = stored.get("amplitudes_uv", {}).values()
        amplitudes = tuple(Amplitudes(*(float(each[name]) for name in Amplitudes._fields)) for each in sets)
        seen = frozenset(subjects), frozenset(digests)
        needs = Fidelity(**{name: float(value) for name, value in stored.get("needs", {}).items()})
        return cls(channels, *seen, simulated, trimmed, others, frozenset(datasets), amplitudes, needs)

    @property
    def leads(self) -> tuple[str, ...]:
        return self.channels + self.other_channels

    @property
    def caveats(self) -> list[str]:
        if not self.simulated:
            return []
        return [
            "the model was trained on simulated nights only, and has never seen a real night in training; "
            "for research, use a model trained on scored nights"
        ]

    def has_seen(self, night: LabelledNight) -> bool:
        """Returns whether the model was trained or validated on this signal or this subject.

        Simulated nights are compared by their signal only, because different simulated subjects can have the same name.
        """
        if any(lead.digest in self.digests for lead in night.leads):
            return True
        return not night.simulated and self.knows(night.subject, night.dataset)

    def knows(self, subject: str, dataset: str = "") -> bool:
        """Returns whether the model has seen a subject of this name.

        The same name means different people only if both are from pools, and their datasets have different names.
        """
        if dataset:
            names = {subject, subject.removeprefix(f"{dataset}/")}
        else:
            names = {subject, *(f"{own}/{subject}" for own in self.datasets)}
        return not names.isdisjoint(self.subjects)


def seen_warning(models: Sequence[Provenance], lead: Recording) -> list[str]:
    """Warns if the model was trained or validated on this night, or on a subject with the name of its file."""
    if lead.digest in {digest for model in models for digest in model.digests}:
        return ["the model was trained or validated on this night, so its agreement with the hypnogram is too high"]
    name = Path(lead.source).stem
    if not lead.simulated and any(model.knows(name) for model in models):
        return [
            f"the model was trained or validated on a subject named {name}; "
            "if this is the same person, its agreement with the hypnogram is too high"
        ]
    return []


def lead_warning(trained_on: Sequence[str], channel: str) -> list[str]:
    if not (channel and trained_on) or any(same_lead(channel, lead) for lead in trained_on):
        return []
    known = parse_lead(channel) and any(map(parse_lead, trained_on))
    leads = listing([repr(lead) for lead in trained_on])
    return [f"the lead {channel!r} {'differs' if known else 'may differ'} from {leads}, which the model was trained on"]


def _inputs(file: ModelFile, provenance: Provenance) -> Inputs:
    """A recording need not have the training nights' labels, so those are only preferred."""
    if not (trained := Inputs.parse(file.inputs)).others:
        return Inputs()
    leads = [tuple(map(str, own)) for own in file.provenance["other_inputs"]]
    leads.insert(trained.position, provenance.channels)
    channels = (Input(kind, prefer=own) for kind, own in zip(trained.kinds, leads, strict=True))
    return Inputs(tuple(channels), file.provenance["train"]["channel_dropout"] > 0)


class TrainedNetwork(Network):
    def __init__(self, path: Path, backend: Callable[[ModelFile], Backend] | None = NumpyBackend) -> None:
        super().__init__(path, backend)
        try:
            self.provenance = Provenance.of(self.file.provenance)
            self.inputs = _inputs(self.file, self.provenance)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(path, f"its record of the training data is damaged ({error})", REMEDY) from error

    @property
    def summary(self) -> dict[str, Any]:
        """Describes the model for a night's output files, without subject names or the model's full path."""
        file = "starter" if self.path == STARTER else f"{self.path.absolute().parent.name}/{self.path.name}"
        return {"file": file, "name": self.name, "trained_on_simulated_only": self.provenance.simulated}

    def warnings_for(self, recording: Recording) -> list[str]:
        """Returns warnings about how this recording differs from the network's training data."""
        provenance = self.provenance
        return lead_warning(provenance.leads, recording.channel) + provenance.caveats + self._length_warning(recording)

    def _length_warning(self, recording: Recording) -> list[str]:
        """Warns about a very long recording. It can't be trimmed without labels, so its daytime affects the scaling."""
        hours, settings = recording.epochs * EPOCH_S / 3600, self.preprocessing
        scaled_over_sleep = self.provenance.trimmed and settings.scaling != "none" and not settings.legacy_trimming
        if not scaled_over_sleep or hours <= _LONGEST_NIGHT_H:
            return []
        return [
            f"the recording lasts {hours:.0f} hours, but the model was trained on nights scaled over the sleep period; "
            "for reliable stages, crop the recording to the night"
        ]


@dataclass(frozen=True)
class Ensemble:
    networks: Sequence[TrainedNetwork]

    @property
    def preprocessings(self) -> list[Preprocessing]:
        """The distinct preprocessing settings. Networks with the same settings share one preprocessed night."""
        return list(dict.fromkeys(network.preprocessing for network in self.networks))

    @property
    def array_inputs(self) -> Inputs:
        """The channels of an array or a stream. A network of one channel reads their main lead."""
        several = [network.inputs for network in self.networks if network.inputs.others]
        if len({inputs.kinds for inputs in several}) > 1:
            raise InputError("the models", "they read different channels", "Give a file, or load one at a time.")
        return several[0] if several else Inputs()

    @property
    def usual_lead(self) -> str | None:
        """The lead that most of the networks were trained on."""
        leads = sorted(lead for network in self.networks for lead in network.provenance.channels)
        return max(leads, key=leads.count, default=None)

    @property
    def needs(self) -> Fidelity:
        """What satisfies every network."""
        lowest, highest, steps = zip(*(network.provenance.needs for network in self.networks), strict=True)
        return Fidelity(min(lowest), max(highest), min(steps))

    @property
    def has_decoder(self) -> bool:
        return any(network.readout.decoder for network in self.networks)

    def amplitude_warning(self, settings: Preprocessing, nights: Mapping[str, float | None]) -> list[str]:
        """Compares the named amplitudes with the training sets of the networks that have this preprocessing."""
        own = [network.provenance.amplitudes for network in self.networks if network.preprocessing == settings]
        return foreign_warning(nights, own) if settings.scaling == "none" else []

    def stages(self, probabilities: Array) -> Stages:
        decoders = [network.readout.decoder for network in self.networks if network.readout.decoder]
        return decoded(probabilities, mean_chain(decoders) if decoders else None)


def mean_probabilities(votes: Sequence[Array]) -> Array:
    """Averages arrays of shape (epochs, stages), leaving out NaN. An epoch with no other vote stays NaN."""
    shares = np.stack(votes)
    counted = ~np.isnan(shares)
    # Sorting makes the rounding independent of the order of the votes.
    total: Array = np.sort(np.where(counted, shares, 0), axis=0).sum(0)
    return (total / np.where(counted.any(0), counted.sum(0), np.nan)).astype(np.float32)
