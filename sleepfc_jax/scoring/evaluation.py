"""Runs a model over a labelled dataset."""

import logging
from collections.abc import Sequence
from typing import Any

from ml_collections import ConfigDict

from sleepfc_jax.analysis.run_metrics import run_metrics
from sleepfc_jax.data.dataset import Dataset, load_dataset
from sleepfc_jax.data.labelled_night import amplitudes
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.recordings.input_channels import with_labels
from sleepfc_jax.formats.recordings.inputs import Inputs
from sleepfc_jax.formats.stored.run_folder import FoldFolder, Predictions, RunFolder
from sleepfc_jax.scoring.ensemble import Ensemble, TrainedNetwork, lead_warning, mean_probabilities
from sleepfc_jax.system.progress import track

log = logging.getLogger(__name__)


def evaluate_model(
    ensemble: Ensemble, data: ConfigDict, out: RunFolder | None, figures: str | None = None
) -> dict[str, Any]:
    """Returns the metrics, and writes the results to `out` if it is given."""
    if out and (out.config.exists() or FoldFolder(out.path).read_history()):
        raise InputError(out.path, "it holds a run, whose results would be lost", "Give --out a new folder.")
    networks = ensemble.networks
    named = Inputs.parse(data.inputs).channels
    needs = [
        (network.preprocessing, with_labels(network.inputs, named, only_those=bool(data.inputs)))
        for network in networks
    ]
    prepared = {need: load_dataset(data, *need) for need in dict.fromkeys(needs)}
    for (_, inputs), each in prepared.items():
        each.check_has_inputs(inputs, only_named=True)
    dataset = prepared[needs[0]]
    dataset.check_has_truth()
    warnings = _model_warnings(networks, dataset)
    for (settings, _), each in prepared.items():
        warnings += ensemble.amplitude_warning(settings, amplitudes(each.nights))
    for warning in warnings:
        log.warning("%s", warning)

    nights = []
    for i, night in track(enumerate(dataset.nights), "Evaluating nights", len(dataset.nights)):
        votes = [own.probabilities(prepared[need].nights[i].signal) for own, need in zip(networks, needs, strict=True)]
        probabilities = mean_probabilities(votes)
        nights.append(night.predictions(ensemble.stages(probabilities), probabilities, fold=0))

    nights = [night for night in nights if len(night.epochs)]  # a night may have no reviewed epoch
    warnings += dict.fromkeys(warning for each in prepared.values() for warning in each.warnings)
    dataset_of = {night.subject: night.dataset for night in dataset.nights if night.dataset}
    metrics = run_metrics(
        nights,
        decoded=ensemble.has_decoder,
        simulated=dataset.simulated,
        warnings=warnings,
        dataset_of=dataset_of,
        partly_reviewed={night.name for night in dataset.nights if night.partly_reviewed},
    )
    if out:
        _write(out, networks, dataset, nights, metrics, figures)
    return metrics


def _model_warnings(networks: Sequence[TrainedNetwork], dataset: Dataset) -> list[str]:
    """Returns warnings about the model that affect the results. The dataset has its own warnings."""
    found, models = [], [network.provenance for network in networks]
    if seen := sorted({night.subject for night in dataset.nights for model in models if model.has_seen(night)}):
        found.append(
            f"the model was trained or validated on {listing(seen)}: the training and test subjects overlap, so these "
            "results are too high"
        )
    for model in models:
        found += [warning for lead in dataset.leads for warning in lead_warning(model.leads, lead)] + model.caveats
    return list(dict.fromkeys(found))


def _write(
    out: RunFolder,
    networks: Sequence[TrainedNetwork],
    dataset: Dataset,
    nights: Sequence[Predictions],
    metrics: dict[str, Any],
    figures: str | None,
) -> None:
    from sleepfc_jax.report.run_report import write_results  # Matplotlib is slow to import

    files = listing([network.summary["file"] for network in networks])
    facts = {"Model": files, "Data": dataset.location, "Fingerprint of the data": dataset.fingerprint}
    title = f"Evaluation of {listing(sorted({network.name for network in networks}))}"
    write_results(out, nights, metrics, title=title, facts=facts, figures=figures)
