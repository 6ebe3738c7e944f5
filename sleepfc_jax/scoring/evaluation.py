"""Running an exported model over a labelled dataset."""

from sleepfc_jax.data.dataset import Dataset
from sleepfc_jax.errors import listing
from sleepfc_jax.formats.predictions import Predictions
from sleepfc_jax.progress import track
from sleepfc_jax.scoring.provenance import lead_warning
from sleepfc_jax.scoring.trained_network import TrainedNetwork


def cautions(network: TrainedNetwork, dataset: Dataset) -> list[str]:
    """What would make the results misleading, apart from the flaws of the dataset itself."""
    found = []
    if seen := sorted({night.subject for night in dataset.nights if network.provenance.has_seen(night)}):
        found.append(f"the model was trained or validated on {listing(seen)}, so these results are too high")
    for channel in sorted({night.channel for night in dataset.nights}):
        found += lead_warning(network.provenance, channel)
    return found + network.provenance.caveats


def evaluate(network: TrainedNetwork, dataset: Dataset) -> list[Predictions]:
    nights = track(dataset.nights, "Evaluating nights", len(dataset.nights))
    return [network.readout.predictions(night, network.logits(night), fold=0) for night in nights]
