"""Pools the predictions of a run's folds into its results."""

import itertools
from collections.abc import Sequence
from typing import Any

from ml_collections import ConfigDict

from sleepfc_jax.analysis.pooling import run_metrics
from sleepfc_jax.analysis.published import published
from sleepfc_jax.config.fields import restore
from sleepfc_jax.formats.predictions import read_predictions
from sleepfc_jax.formats.run_folder import RunFolder, Validation
from sleepfc_jax.report.results import write_results
from sleepfc_jax.training.schedule import Schedule


def pool_folds(run: RunFolder, figures: str | None = None) -> dict[str, Any] | None:
    """Writes the results and returns the metrics, but only once every fold has finished."""
    folds = run.folds()
    if not all(fold.finished for fold in folds):
        return None
    record = run.read_record()
    config, dataset = record["config"], record["dataset"]
    datasets = list(dataset.get("datasets", ()))
    split_by = f"dataset, testing on {', then '.join(datasets)}" if config["cv"].get("by_dataset") else "subject"
    facts = {
        "Data": ", ".join(datasets) or config["data"]["dir"] or "the simulated cohort",
        "Lead": ", ".join(sorted({night["channel"] for night in dataset["nights"]})),
        "Fingerprint of the data": dataset["fingerprint"],
        "Folds and seed": f"{len(folds)} folds by {split_by}, seed {config['seed']}",
        "Devices": ", ".join(record["devices"]),
        "Versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
    }
    if extra := {lead["channel"] for night in dataset["nights"] for lead in night.get("extra_leads", ())}:
        facts["Extra leads, for training only"] = ", ".join(sorted(extra))
    if cap := config["train"]["max_steps"]:
        facts["Cap on each phase"] = f"{cap:,} steps"
    nights = [night for fold in folds for night in read_predictions(fold.predictions)]
    metrics = run_metrics(
        nights,
        decoded=config["decoder"] != "none",
        simulated=dataset["simulated"],
        warnings=dataset.get("warnings", []),
        dataset_of={night["subject"]: night["dataset"] for night in dataset["nights"] if datasets},
        partly_reviewed={night["name"] for night in dataset["nights"] if night.get("partly_reviewed")},
    )
    if paper := published(record):
        metrics["paper"] = paper
    curves = [_curve(fold.read_history(), restore(config).train) for fold in folds]
    title = f"Cross-validation of {config['model']['name']}"
    write_results(run, nights, metrics, title=title, facts=facts, curves=curves, figures=figures)
    return metrics


def _curve(history: Sequence[Validation], train: ConfigDict) -> list[Validation]:
    """The history on one axis of steps. A phase starts at the state that the schedule chose from the one before."""
    curve, branch = [], 0
    for phase, own in itertools.groupby(history, lambda row: row.phase):
        rows = [row._replace(step=branch + row.step) for row in own]
        curve += rows
        branch = Schedule.of(train, phase).best(rows).step
    return curve
