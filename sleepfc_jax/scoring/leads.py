"""Stages a night from its leads. Each epoch's probabilities are the mean over the leads that have EEG in it."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.data.epochs import Epochs
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.evaluator.layers import Array
from sleepfc_jax.formats.recordings.channels import same_lead
from sleepfc_jax.formats.recordings.recording import Recording
from sleepfc_jax.preprocessing.pipeline import preprocess
from sleepfc_jax.scoring.ensemble import Ensemble, mean_probabilities
from sleepfc_jax.scoring.other_channels import OtherChannels
from sleepfc_jax.stages import ARTEFACT, UNUSABLE


class LeadVotes:
    """The votes of an ensemble's networks on the leads that have been added."""

    def __init__(self, ensemble: Ensemble, others: OtherChannels) -> None:
        self._ensemble, self._others = ensemble, others
        self._votes: list[Array] = []
        self._counted: list[NDArray[np.bool_]] = []
        """For each lead, the epochs that are staged from it."""
        self._flags: list[NDArray[np.str_]] = []
        self.channels: list[str] = []
        self.warnings: list[str] = []
        self.first: Epochs | None = None
        """The first lead with its other inputs, as the first network received them."""
        self.signal = np.empty(0, np.float32)
        """That lead alone."""

    def add(self, lead: Recording, *, as_spare: bool = False) -> None:
        """A spare lead counts only where the others have no EEG. If it has none there either, it is left out."""
        ensemble, wanted = self._ensemble, self._lost if as_spare else True
        for settings in ensemble.preprocessings:
            night = preprocess(lead, settings, needed=ensemble.needs)
            counted = wanted & ~np.isin(night.flags, UNUSABLE)
            if as_spare and not counted.any():
                return
            self.signal = self.signal if self.signal.size else night.epochs
            self.warnings += ensemble.amplitude_warning(settings, {lead.channel or "the signal": night.amplitude_uv})
            for network in (network for network in ensemble.networks if network.preprocessing == settings):
                epochs = self._others.added_to(Epochs.of(night.epochs, night.flags), lead, night.amplitude_uv, network)
                self.first = self.first or epochs
                self._votes.append(np.where(counted[:, None], network.probabilities(epochs), np.nan))
                self.warnings += night.warnings + network.warnings_for(lead)
            flags = night.flags
            del night, epochs  # so that no more than two prepared signals are in memory
        self._counted.append(counted)
        self._flags.append(flags)
        self.channels.append(lead.channel)
        if as_spare:
            self.warnings.append(f"{counted.sum()} epochs were staged from {lead.channel} instead")

    def fill_from_other_leads(
        self, leads: Callable[[], Sequence[str]], read: Callable[[str], Recording] | None
    ) -> None:
        """Stages the epochs that have no EEG so far. Without `read`, the other leads are only named in a warning."""
        if not self._lost.any():
            return
        others = [name for name in leads() if not any(same_lead(name, own) for own in self.channels)]
        if others and not read:
            self.warnings.append(f"the recording also has {listing(others)}; --channel all would use every lead")
        for name in others:
            with suppress(InputError):  # a lead that can't be read is no spare
                if read and self._lost.any() and (lead := read(name)).epochs == len(self._lost):
                    self.add(lead, as_spare=True)

    @property
    def probabilities(self) -> Array:
        return mean_probabilities(self._votes)

    @property
    def flags(self) -> list[str]:
        """An epoch has the worst flag of the leads that it is staged from, or else the first lead's."""
        own, worst_first = np.where(self._counted, self._flags, ""), ["clipped", ARTEFACT]
        flags = np.select([(own == flag).any(0) for flag in worst_first], worst_first, "")
        return list(np.where(self._lost, self._flags[0], flags).tolist())

    @property
    def leads(self) -> list[str]:
        """The names of the leads that each epoch is staged from."""
        return [", ".join(np.compress(counted, self.channels)) for counted in np.transpose(self._counted)]

    @property
    def _lost(self) -> NDArray[np.bool_]:
        return np.logical_not(np.any(self._counted, axis=0))
