"""The tables and figures of a comparison or a study."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sleepfc_jax.analysis.metrics import HEADLINE
from sleepfc_jax.formats.files.atomic import write_json, write_text
from sleepfc_jax.formats.files.tables import write_csv
from sleepfc_jax.report.drawing import INK, STAGE_COLOURS, panels, save_figure
from sleepfc_jax.report.wording import METRIC_LABELS, SIMULATED, number_text
from sleepfc_jax.stages import STAGES, Stages


def write_comparison(folder: Path, title: str, comparison: Mapping[str, Any]) -> None:
    data = "simulated" if comparison["simulated"] else "real"
    bounds = [f"{name}_{end}" for name in HEADLINE for end in ("low", "high")]
    write_csv(
        folder / "table.csv",
        ["run", "data", "parameters", *HEADLINE, *(f"f1_{stage}" for stage in STAGES), *bounds],
        (
            [run["name"], data, run["parameters"], *(run[name] for name in HEADLINE), *run["f1"].values()]
            + [bound for name in HEADLINE for bound in run["intervals"][name] or (None, None)]
            for run in comparison["runs"]
        ),
    )
    tests = [test | {"runs": " vs ".join(test["runs"]), "data": data} for test in comparison["tests"]]
    write_csv(folder / "tests.csv", list(tests[0]) if tests else [], (list(test.values()) for test in tests))
    write_json(folder / "comparison.json", comparison)
    write_text(folder / "table.md", _markdown(title, comparison))
    figure = _figure(title, comparison)
    for kind in ("png", "svg", "pdf"):
        save_figure(folder / f"figure.{kind}", figure, dpi=130)


def summary_table(comparison: Mapping[str, Any]) -> list[list[str]]:
    """Returns a table of the runs' metrics as text. The first row holds the headings."""

    def with_interval(run: Mapping[str, Any], name: str) -> str:
        bounds = run["intervals"][name]
        return number_text(run[name]) + (" ({:.3f} to {:.3f})".format(*bounds) if bounds else "")

    return [["Run", "Parameters", *METRIC_LABELS.values(), *(f"F1 {stage}" for stage in STAGES)]] + [
        [
            run["name"],
            "not available" if run["parameters"] is None else f"{run['parameters']:,}",
            *(with_interval(run, name) for name in HEADLINE),
            *map(number_text, run["f1"].values()),
        ]
        for run in comparison["runs"]
    ]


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


def _markdown(title: str, comparison: Mapping[str, Any]) -> str:
    extent = "{subjects} subjects, {epochs:,} epochs and {folds} folds.".format_map(comparison)
    parts = [f"# {_escaped(title)}"]
    if comparison["simulated"]:
        parts.append(SIMULATED)
    parts += [f"**Warning:** {_escaped(warning)}." for warning in comparison["warnings"]]
    parts += [
        f"{extent} The brackets show 95% confidence intervals from a bootstrap over subjects.",
        _table(summary_table(comparison)),
    ]

    first = comparison["runs"][0]["name"]
    rows: dict[str, list[str]] = {}
    for test in comparison["tests"]:
        if test["runs"][0] == first:
            label = test["runs"][1] if test["test"] == "wilcoxon" else "All runs (Friedman)"
            change = "" if test["difference"] is None else f"{test['difference']:+.3f}, "
            rows.setdefault(label, [label]).append(f"{change}p = {number_text(test['p'], 4)}")
    if rows:
        smallest_p = 2 / 2 ** comparison["folds"]
        parts.append(
            f"The next table shows each run's difference from {_escaped(first)}, averaged over the folds, "
            "with a two-sided Wilcoxon test. "
            "`tests.csv` has the tests for every pair of runs. The p-values are not corrected for multiple testing. "
            f"With this number of folds, a Wilcoxon p-value can't be below {smallest_p:.2g}."
        )
        parts.append(_table([["Run", *METRIC_LABELS.values()], *rows.values()]))
    return "\n\n".join(parts) + "\n"


def _table(rows: Sequence[Sequence[str]]) -> str:
    def line(cells: Iterable[str]) -> str:
        return f"| {' | '.join(cells)} |"

    heading, *body = (line(map(_escaped, row)) for row in rows)
    return "\n".join([heading, line(["---"] + ["--:"] * (len(rows[0]) - 1)), *body])


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*<>|\[\]&])", r"\\\1", " ".join(text.split()))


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
