"""Averages several networks. No result depends on the order in which they were given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.data.amplitude import foreign_warning
from sleepfc_jax.data.preprocessing import Preprocessing
from sleepfc_jax.evaluator.decoding import mean_chain
from sleepfc_jax.evaluator.layers import Array
from sleepfc_jax.scoring.trained_network import TrainedNetwork
from sleepfc_jax.stages import Stages


@dataclass(frozen=True)
class Ensemble:
    networks: Sequence[TrainedNetwork]

    @property
    def preprocessings(self) -> list[Preprocessing]:
        """The distinct preprocessing settings. Networks with the same settings share one preprocessed night."""
        return list(dict.fromkeys(network.preprocessing for network in self.networks))

    @property
    def usual_lead(self) -> str | None:
        """The lead that most of the networks were trained on."""
        leads = sorted(lead for network in self.networks for lead in network.provenance.channels)
        return max(leads, key=leads.count, default=None)

    @property
    def has_decoder(self) -> bool:
        return any(network.readout.decoder for network in self.networks)

    def amplitude_warning(self, settings: Preprocessing, nights: Mapping[str, float | None]) -> list[str]:
        """Compares the named amplitudes with the training sets of the networks that have this preprocessing."""
        own = [network.provenance.amplitudes for network in self.networks if network.preprocessing == settings]
        return foreign_warning(nights, own) if settings.scaling == "none" else []

    def decode(self, stages: NDArray[np.integer]) -> Stages:
        decoders = [network.readout.decoder for network in self.networks if network.readout.decoder]
        observed = stages.astype(np.int8)
        return mean_chain(decoders).decode(observed) if decoders else observed


def mean_probabilities(votes: Sequence[Array], usable: NDArray[np.bool_] | None = None) -> Array:
    """Averages arrays of probabilities, each of shape (epochs, stages).

    `usable` has the shape (votes, epochs) and selects the values to average. An epoch with no usable vote gets NaN.
    """
    shares = np.stack(votes)
    counted = np.ones(shares.shape[:2], bool) if usable is None else usable
    # Sorting makes the rounding independent of the order of the votes.
    total: Array = np.sort(np.where(counted[..., None], shares, 0), axis=0).sum(0)
    return total / np.where(counted.any(0), counted.sum(0), np.nan).astype(np.float32)[:, None]
