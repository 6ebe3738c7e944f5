"""What a model has seen, and what follows from that for the nights that it is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sleepfc_jax.data.night import Night
from sleepfc_jax.errors import listing
from sleepfc_jax.formats.channels import parse_lead, same_lead
from sleepfc_jax.formats.recording import Recording


@dataclass(frozen=True)
class Provenance:
    channels: tuple[str, ...]
    subjects: frozenset[str]
    digests: frozenset[str]
    simulated: bool
    """It has seen simulated nights and no others."""
    trimmed: bool
    """Its nights were trimmed to the sleep period and a margin of wake."""

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Provenance":
        channels, subjects, digests = (tuple(map(str, stored[name])) for name in ("channels", "subjects", "digests"))
        trimmed = stored.get("wake_margin") is not None
        return cls(channels, frozenset(subjects), frozenset(digests), bool(stored["simulated"]), trimmed)

    @property
    def caveats(self) -> list[str]:
        if not self.simulated:
            return []
        return [
            "the model was trained on simulated nights only, and has never seen a real night in training; "
            "for research, use a model trained on scored nights"
        ]

    def has_seen(self, night: Night) -> bool:
        """The same signal, or another night of the same person. Simulated people have no names of their own."""
        return night.digest in self.digests or (night.subject in self.subjects and not night.simulated)


def seen_warning(models: Sequence[Provenance], leads: Sequence[Recording]) -> list[str]:
    """For a night that is compared with its hypnogram. Its subject is known only by the name of its file."""
    if {lead.digest for lead in leads} & {digest for model in models for digest in model.digests}:
        return ["the model was trained or validated on this night, so its agreement with the hypnogram is too high"]
    name = Path(leads[0].source).stem
    if not leads[0].simulated and any(name in model.subjects for model in models):
        return [
            f"the model was trained or validated on a subject named {name}; "
            "if that is this person, its agreement with the hypnogram is too high"
        ]
    return []


def lead_warning(provenance: Provenance, channel: str) -> list[str]:
    trained_on = provenance.channels
    if not (channel and trained_on) or any(same_lead(channel, lead) for lead in trained_on):
        return []
    known = parse_lead(channel) and any(map(parse_lead, trained_on))
    leads = listing([repr(lead) for lead in trained_on])
    return [f"the lead {channel!r} {'differs' if known else 'may differ'} from {leads}, which the model was trained on"]
