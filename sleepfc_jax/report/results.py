"""The pooled results of a run: `predictions.csv`, `metrics.json` and `report.html`."""

from collections.abc import Mapping, Sequence
from typing import Any

from sleepfc_jax.analysis.pooling import run_metrics
from sleepfc_jax.formats.atomic import write_json
from sleepfc_jax.formats.predictions import Predictions, write_predictions
from sleepfc_jax.formats.run_folder import RunFolder, Validation
from sleepfc_jax.report.run_report import write_run_report


def write_results(
    run: RunFolder,
    nights: Sequence[Predictions],
    *,
    title: str,
    facts: Mapping[str, object],
    simulated: bool,
    decoded: bool,
    warnings: Sequence[str],
    paper: Mapping[str, Any] | None = None,
    curves: Sequence[Sequence[Validation]] = (),
) -> dict[str, Any]:
    metrics = {"simulated": simulated, "warnings": list(warnings)} | run_metrics(nights, decoded=decoded)
    if paper:
        metrics["paper"] = paper
    write_predictions(run.predictions, nights)
    write_json(run.metrics, metrics)
    write_run_report(run.report, title=title, facts=facts, metrics=metrics, nights=nights, curves=curves)
    return metrics
