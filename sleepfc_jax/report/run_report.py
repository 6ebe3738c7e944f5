"""The results of a cross-validation or an evaluation: `predictions.csv`, `metrics.json` and `report.html`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sleepfc_jax.analysis.bland_altman import FEWEST_SUBJECTS, Pairs
from sleepfc_jax.analysis.run_metrics import agreement_of, before_decoding, whole_nights
from sleepfc_jax.analysis.significance import intervals
from sleepfc_jax.formats.files.atomic import write_json
from sleepfc_jax.formats.stored.run_folder import Predictions, RunFolder, Validation, write_predictions
from sleepfc_jax.report.drawing import DOT_COLOUR, INK, draw_hypnogram, epoch_edges, label_text, panels, write_page
from sleepfc_jax.report.wording import SIMULATED, additional_metrics, shown_scale, statistic_heading
from sleepfc_jax.stages import runs

_MAX_NIGHTS = 6
_ENOUGH_SUBJECTS = 20
"""With this many, a limit of agreement is known to within about 0.8 SD."""
_CHANGE_COLOUR = "#f6d5b0"
_PHASE_COLOURS = {0: "#7a9a3a", 1: "#3d8fc9", 2: "#d9730d"}
_COLUMNS = 4
_WARNING_COLOUR = "#c8401e"
_MOST_NAMED = 8


def write_results(
    run: RunFolder,
    nights: Sequence[Predictions],
    metrics: Mapping[str, Any],
    *,
    title: str,
    facts: Mapping[str, object],
    curves: Sequence[Sequence[Validation]] = (),
    figures: str | None = None,
) -> None:
    write_predictions(run.predictions, nights)
    write_json(run.metrics, metrics)
    write_run_report(
        run.report, title=title, facts=facts, metrics=metrics, nights=nights, curves=curves, figures=figures
    )


def write_run_report(
    path: Path,
    *,
    title: str,
    facts: Mapping[str, object],
    metrics: Mapping[str, Any],
    nights: Sequence[Predictions],
    curves: Sequence[Sequence[Validation]] = (),
    figures: str | None = None,
) -> None:
    mark = " (simulated)" if metrics["simulated"] else ""
    subjects = sorted(metrics["subjects"], key=lambda row: np.inf if row["kappa"] is None else row["kappa"])
    pairs, compared = whole_nights(nights, metrics.get("partly_reviewed", ())), metrics["statistics_agreement"]
    ranked = sorted(((night, agreement_of([night])) for night in nights), key=lambda pair: -pair[1]["accuracy"])
    shown = [ranked[i] for i in np.unique(np.linspace(0, len(ranked) - 1, _MAX_NIGHTS).round().astype(int))]
    write_page(
        path,
        "run.html",
        figures,
        title=title,
        facts=facts,
        metrics=metrics,
        intervals=intervals(subjects) if len(subjects) >= FEWEST_SUBJECTS else {},
        additional_metrics=additional_metrics(metrics),
        notices=[SIMULATED, *metrics["warnings"]] if metrics["simulated"] else metrics["warnings"],
        curves=_learning_curves(curves) if any(curves) else None,
        confidence=_confidence(metrics["calibration"]),
        recordings=len(nights),
        mark=mark,
        subjects=subjects,
        spread=kappa_by_subject(subjects, mark),
        bland_altman=bland_altman_plots(pairs, compared, mark)
        if compared["total_sleep_min"]["lower"] is not None
        else None,
        too_few=_too_few(compared["total_sleep_min"], len(metrics.get("partly_reviewed", ()))),
        heading=statistic_heading,
        scale=shown_scale,
        nights=[(night, scores, _hypnograms(night, decoded="decoding" in metrics)) for night, scores in shown],
    )


def _too_few(result: Mapping[str, Any], partly_reviewed: int) -> str:
    left_out = (
        f"{partly_reviewed} nights are left out, because they are only partly reviewed. " if partly_reviewed else ""
    )
    size = f"There are {result['nights']} nights of {result['subjects']} subjects"
    if result["subjects"] < FEWEST_SUBJECTS:
        return f"{left_out}{size}, which is too few for limits of agreement. They need {FEWEST_SUBJECTS} subjects."
    if result["subjects"] < _ENOUGH_SUBJECTS:
        return f"{left_out}{size}, which is too few for reliable limits and intervals. Use at least {_ENOUGH_SUBJECTS}."
    return left_out


def _learning_curves(histories: Sequence[Sequence[Validation]]) -> Figure:
    figure, axes = panels(10, 3, columns=3)
    phases = sorted({row.phase for history in histories for row in history})
    for history in histories:
        for phase in phases:
            colour = _PHASE_COLOURS[phase]
            rows = [row for row in history if row.phase == phase]
            for each, name in zip(axes, ("train_loss", "validation_loss", "validation_accuracy"), strict=True):
                steps, values = [row.step for row in rows], [getattr(row, name) for row in rows]
                each.plot(steps, np.array(values, float), ".-", color=colour, linewidth=1, markersize=3, alpha=0.8)
                each.set(xlabel="step", title=name.replace("_", " ").replace("train", "training").capitalize())
    if len(phases) > 1:
        axes[0].legend(axes[0].lines[: len(phases)], [f"phase {phase}" for phase in phases], frameon=False)
    return figure


def _confidence(calibration: Mapping[str, Any]) -> Figure:
    figure, (reliability, review) = panels(10, 3, columns=2)
    reliability.plot([0.2, 1], [0.2, 1], ":", color="#9aa5ae")
    reliability.plot(*([row[name] for row in calibration["reliability"]] for name in ("confidence", "accuracy")), "o-")
    reliability.set(xlabel="confidence", ylabel="accuracy")
    review.plot(*([row[name] for row in calibration["review"]] for name in ("share", "accuracy")), "o-")
    review.set(xlabel="share of epochs left for review, least confident first", ylabel="accuracy of the rest")
    return figure


def _hypnograms(night: Predictions, *, decoded: bool) -> Figure:
    """Draws a night's true and predicted hypnograms.

    With a decoder, it shows the stages before and after decoding and shades the changes, as in TSA-Net's Fig. 5.
    """
    shown = {"Truth": night.truth, "Model": night.stages}
    if decoded:
        shown = {"Truth": night.truth, "Before decoder": before_decoding(night).stages, "After decoder": night.stages}
    lines = {label: night.in_place(stages) for label, stages in shown.items()}
    figure, axes = panels(10, 1.3 * len(lines), rows=len(lines), sharex=True)
    for each, (label, stages) in zip(axes, lines.items(), strict=True):
        draw_hypnogram(each, stages, label)
    if decoded:
        changed = lines["Before decoder"] != lines["After decoder"]
        edges = epoch_edges(len(changed))
        spans = [(edges[start], edges[stop] - edges[start]) for start, stop in runs(changed) if changed[start]]
        for each in axes[1:]:
            each.broken_barh(spans, (-0.5, 5), color=_CHANGE_COLOUR, linewidth=0, zorder=0)
    axes[-1].set_xlabel("hours from the first scored epoch", color=INK)
    return figure


def bland_altman_plots(pairs: Mapping[str, Pairs], results: Mapping[str, Mapping[str, Any]], mark: str) -> Figure:
    rows = -(-len(pairs) // _COLUMNS)
    figure, axes = panels(10, 2.1 * rows, rows, _COLUMNS)
    for each, (name, own) in zip(axes, pairs.items(), strict=False):
        _draw_differences(each, own, results[name], shown_scale(name))
        each.set_title(statistic_heading(name), fontsize=9)
    for each in axes[len(pairs) :]:
        each.set_visible(False)
    figure.supxlabel(f"scorer{mark}", fontsize=10)
    figure.supylabel("model minus scorer", fontsize=10)
    return figure


def _draw_differences(axes: Axes, pairs: Pairs, result: Mapping[str, Any], scale: float) -> None:
    axes.axhline(0, color="#c3cbd2", linewidth=0.8)
    axes.plot(
        scale * pairs.scorer, scale * (pairs.model - pairs.scorer), "o", color=DOT_COLOUR, markersize=3, alpha=0.7
    )
    for name, style in (("bias", "-"), ("lower", "--"), ("upper", "--")):
        if result[name] is not None:
            axes.axhline(scale * result[name], color=INK, linestyle=style, linewidth=0.9)
        if interval := result[f"{name}_interval"]:
            axes.axhspan(*scale * np.array(interval), color=INK, alpha=0.06, linewidth=0)
    if (trend := result["proportional_bias"]) and trend["found"]:
        ends = np.array([np.nanmin(pairs.scorer), np.nanmax(pairs.scorer)])
        axes.plot(scale * ends, scale * (trend["intercept"] + trend["slope"] * ends), color=_WARNING_COLOUR)
    axes.locator_params(nbins=4)


def kappa_by_subject(subjects: Sequence[Mapping[str, Any]], mark: str) -> Figure:
    """The subjects must be sorted, starting with the lowest kappa."""
    known = [row for row in subjects if row["kappa"] is not None]
    kappas, places = [row["kappa"] for row in known], range(1, len(known) + 1)
    figure, (axes,) = panels(5, 3.4)
    if known:
        q1, median, q3 = np.percentile(kappas, (25, 50, 75))
        axes.axhspan(q1, q3, color=INK, alpha=0.07, linewidth=0)
        axes.axhline(median, color=INK, linewidth=0.9)
    axes.scatter(places, kappas, 16, [_WARNING_COLOUR if row["outlier"] else DOT_COLOUR for row in known], zorder=3)
    for place, row in zip(places[:_MOST_NAMED], known, strict=False):
        if row["outlier"]:
            text = label_text(row["subject"])
            axes.annotate(text, (place, row["kappa"]), (6, -3), textcoords="offset points", fontsize=8)
    axes.set(xlabel="subjects, in order of kappa", ylabel=f"kappa{mark}", ylim=(min([0, *kappas]) - 0.03, 1.03))
    axes.locator_params(axis="x", integer=True)
    return figure
