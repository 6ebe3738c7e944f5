"""The tables and figures of a comparison or a study."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sleepfc_jax.analysis.metrics import HEADLINE
from sleepfc_jax.formats.files.atomic import all_or_nothing, write_json, write_text
from sleepfc_jax.formats.files.tables import write_csv, write_rows
from sleepfc_jax.report.comparison_tables import latex, markdown
from sleepfc_jax.report.drawing import INK, STAGE_COLOURS, panels, save_figure
from sleepfc_jax.report.wording import METRIC_LABELS
from sleepfc_jax.stages import STAGES, Stages


@all_or_nothing()
def write_comparison(folder: Path, title: str, comparison: Mapping[str, Any]) -> None:
    data = "simulated" if comparison["simulated"] else "real"
    write_rows(folder / "table.csv", [_row(run, data) for run in comparison["runs"]])
    tests = [test | {"runs": " vs ".join(test["runs"]), "data": data} for test in comparison["tests"]]
    write_csv(folder / "tests.csv", list(tests[0]) if tests else [], (list(test.values()) for test in tests))
    write_json(folder / "comparison.json", comparison)
    write_text(folder / "table.md", markdown(title, comparison))
    write_text(folder / "table.tex", latex(title, comparison))
    figure = _figure(title, comparison)
    for kind in ("png", "svg", "pdf"):
        save_figure(folder / f"figure.{kind}", figure, dpi=130)


def _row(run: Mapping[str, Any], data: str) -> dict[str, Any]:
    def metrics(of: Mapping[str, Any] | None, heading: str, stages: Sequence[str] = STAGES) -> dict[str, Any]:
        f1 = {heading.format(f"f1_{stage}"): of and of["f1"][stage] for stage in stages}
        return {heading.format(name): of and of[name] for name in HEADLINE} | f1

    row = {"run": run["name"], "data": data, "parameters": run["parameters"], **metrics(run, "{}")}
    for name in HEADLINE:
        row[f"{name}_low"], row[f"{name}_high"] = run["intervals"][name] or (None, None)
    row |= {"seeds": run["seeds"]} | metrics(run["sd"], "{}_sd") | metrics(run["validation"], "validation_{}")
    return row | metrics(run["validation_sd"], "validation_{}_sd", ()) | metrics(run["paper"], "paper_{}", ())


def write_feature_map(path: Path, points: Mapping[str, np.ndarray], stages: Stages, *, simulated: bool) -> None:
    rows = -(-len(points) // 4)
    figure, axes = panels(12, 3 * rows + 0.7, rows, 4)
    for each in axes:
        each.set_axis_off()
    for each, (title, xy) in zip(axes, points.items(), strict=False):
        for stage, colour in enumerate(STAGE_COLOURS):
            each.scatter(xy[stages == stage, 0], xy[stages == stage, 1], s=7, color=colour, linewidths=0)
        each.set_title(title, parse_math=False)
    figure.legend(
        axes[0].collections, STAGES, loc="outside lower center", ncols=len(STAGES), frameon=False, markerscale=3
    )
    figure.suptitle("t-SNE of fold 0's test epochs" + (" (simulated)" if simulated else ""))
    save_figure(path, figure, dpi=130)


def _figure(title: str, comparison: Mapping[str, Any]) -> Figure:
    runs = comparison["runs"]
    places, sizes = np.arange(len(runs)), [run["parameters"] or 0 for run in runs]
    figure, axes = panels(13, 1.7 + 0.35 * len(runs), columns=4 + (len(set(sizes)) > 1), sharey=True)
    for each, (name, label) in zip(axes, METRIC_LABELS.items(), strict=False):
        bounds = np.array([run["intervals"][name] or (None, None) for run in runs], float)
        each.hlines(places, *bounds.T, color="#9aa5ae")
        each.plot(np.array([run[name] for run in runs], float), places, "o", color=INK)
        each.set_title(label, fontsize=11)
    for stage, colour in zip(STAGES, STAGE_COLOURS, strict=True):
        axes[3].plot(
            np.array([run["f1"][stage] for run in runs], float), places, "o", color=colour, label=stage, alpha=0.9
        )
    axes[3].set_title("F1 by stage", fontsize=11)
    for each in axes[4:]:
        each.barh(places, np.array(sizes) / 1000, 0.6, color="#9aa5ae")
        each.set_title("Parameters (thousands)", fontsize=11)
    axes[0].set_yticks(places, [run["name"] for run in runs], parse_math=False)
    axes[0].set_ylim(len(runs) - 0.5, -0.5)
    figure.legend(loc="outside lower right", ncols=len(STAGES), frameon=False, fontsize=9)
    figure.suptitle(f"{title} (simulated EEG)" if comparison["simulated"] else title, parse_math=False)
    return figure
