"""The record of a model's training data, and the warnings that follow from it when a night is scored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sleepfc_jax.data.amplitude import Amplitudes
from sleepfc_jax.data.night import Night
from sleepfc_jax.errors import listing
from sleepfc_jax.formats.channels import parse_lead, same_lead
from sleepfc_jax.formats.recording import Recording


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

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Provenance":
        channels, subjects, digests = (tuple(map(str, stored[name])) for name in ("channels", "subjects", "digests"))
        trimmed = stored.get("wake_margin") is not None
        others, datasets = (tuple(map(str, stored.get(name, ()))) for name in ("other_channels", "datasets"))
        simulated = bool(stored["simulated"])
        sets = stored.get("amplitudes_uv", {}).values()
        amplitudes = tuple(Amplitudes(*(float(each[name]) for name in Amplitudes._fields)) for each in sets)
        seen = frozenset(subjects), frozenset(digests)
        return cls(channels, *seen, simulated, trimmed, others, frozenset(datasets), amplitudes)

    @property
    def caveats(self) -> list[str]:
        if not self.simulated:
            return []
        return [
            "the model was trained on simulated nights only, and has never seen a real night in training; "
            "for research, use a model trained on scored nights"
        ]

    def has_seen(self, night: Night) -> bool:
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


def seen_warning(models: Sequence[Provenance], leads: Sequence[Recording]) -> list[str]:
    """Warns if the model was trained or validated on this night, or on a subject with the name of its file."""
    if {lead.digest for lead in leads} & {digest for model in models for digest in model.digests}:
        return ["the model was trained or validated on this night, so its agreement with the hypnogram is too high"]
    name = Path(leads[0].source).stem
    if not leads[0].simulated and any(model.knows(name) for model in models):
        return [
            f"the model was trained or validated on a subject named {name}; "
            "if this is the same person, its agreement with the hypnogram is too high"
        ]
    return []


def lead_warning(provenance: Provenance, channel: str) -> list[str]:
    trained_on = provenance.channels + provenance.other_channels
    if not (channel and trained_on) or any(same_lead(channel, lead) for lead in trained_on):
        return []
    known = parse_lead(channel) and any(map(parse_lead, trained_on))
    leads = listing([repr(lead) for lead in trained_on])
    return [f"the lead {channel!r} {'differs' if known else 'may differ'} from {leads}, which the model was trained on"]
