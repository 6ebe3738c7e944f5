"""A comparison's tables as text: for the terminal, in Markdown, and in LaTeX."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sleepfc_jax.analysis.metrics import HEADLINE
from sleepfc_jax.report.wording import METRIC_LABELS, SIMULATED, number_text
from sleepfc_jax.stages import STAGES

Comparison = Mapping[str, Any]
Run = Mapping[str, Any]
Table = list[list[str]]
"""The first row holds the headings."""

CHOOSING = "Choose between runs by the validation kappa. Choosing by the test metrics would make them too high."
_UNKNOWN = "–"
_F1_LABELS = [f"F1 {stage}" for stage in STAGES]
_LATEX = {mark: f"\\{mark}" for mark in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, this and the star would be read as its options
    "*": "{*}",
    "±": r"$\pm$",
    "–": "--",
    "\N{MINUS SIGN}": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"


def brief_table(comparison: Comparison) -> Table:
    return [["Run", "Parameters", "Validation kappa", *METRIC_LABELS.values()]] + [
        [run["name"], _parameters(run), *_validation(run, ["kappa"]), *_test(run, with_intervals=True)]
        for run in comparison["runs"]
    ]


def markdown(title: str, comparison: Comparison) -> str:
    runs = comparison["runs"]
    headings = ["Run", "Parameters", *METRIC_LABELS.values(), *_F1_LABELS]
    headings += [f"Validation {label[0].lower()}{label[1:]}" for label in METRIC_LABELS.values()]
    rows = (
        [run["name"], _parameters(run), *_test(run, with_intervals=True), *_f1(run), *_validation(run, HEADLINE)]
        for run in runs
    )
    parts = [f"# {_for_markdown(title)}", *[SIMULATED] * comparison["simulated"]]
    parts += [f"**Warning:** {_for_markdown(warning)}." for warning in comparison["warnings"]]
    intervals = "The brackets show 95% confidence intervals from a bootstrap over subjects."
    parts += [f"{_extent(comparison)} {intervals}", _markdown_table([headings, *rows])]
    if any(run["validation"] for run in runs):
        parts.append(
            f"{CHOOSING} The validation metrics are a little too high, because they chose each run's checkpoint."
        )
    if papers := [run for run in runs if run["paper"]]:
        rows = ([run["name"], *map(_beside_paper, [run] * 3, HEADLINE), run["paper"]["source"]] for run in papers)
        parts.append("These runs have a paper's model, epochs, lead and number of folds. Its figures are in brackets.")
        parts.append(_markdown_table([["Run", *METRIC_LABELS.values(), "The paper"], *rows]))
    if tests := _tests(comparison):
        parts.append(f"{_for_markdown(_about_tests(comparison))} `tests.csv` has the tests for every pair of runs.")
        parts.append(_markdown_table(tests))
    return "\n\n".join(parts) + "\n"


def latex(title: str, comparison: Comparison) -> str:
    """It needs no package, and is meant for `\\input`."""
    runs, labels = comparison["runs"], list(METRIC_LABELS.values())
    caption = f"{title}{' (simulated EEG)' * comparison['simulated']}. {_extent(comparison)}"
    overall = [["Method", "Parameters", *labels, "Validation kappa"]]
    overall += [[run["name"], _parameters(run), *_test(run), *_validation(run, ["kappa"])] for run in runs]
    parts = [[["Method", *_F1_LABELS], *([run["name"], *_f1(run)] for run in runs)]]
    if papers := [run for run in runs if run["paper"]]:
        rows = ([run["name"], *(number_text(run["paper"][name]) for name in HEADLINE)] for run in papers)
        parts.append([["As published", *labels], *rows])
        caption += f" The published figures are from {'; '.join(dict.fromkeys(r['paper']['source'] for r in papers))}."
    floats = [_latex_float(caption, overall, *parts)]
    if tests := _tests(comparison):
        floats.append(_latex_float(f"{'Simulated EEG. ' * comparison['simulated']}{_about_tests(comparison)}", tests))
    notes = [f"% Warning: {' '.join(warning.split())}." for warning in comparison["warnings"]]
    return "\n".join([*notes, *floats]) + "\n"


def _extent(comparison: Comparison) -> str:
    text = "The test sets have {subjects} subjects and {epochs:,} epochs, in {folds} fold".format_map(comparison)
    text += "s." if comparison["folds"] > 1 else "."
    seeds = sorted({run["seeds"] for run in comparison["runs"]} - {1})
    return text + (f" A figure with ± is the mean and SD over {' or '.join(map(str, seeds))} seeds." if seeds else "")


def _parameters(run: Run) -> str:
    return _UNKNOWN if run["parameters"] is None else f"{run['parameters']:,}"


def _with_sd(mean: float | None, sd: float | None) -> str:
    return _UNKNOWN if mean is None else number_text(mean) + ("" if sd is None else f" ± {sd:.3f}")


def _test(run: Run, *, with_intervals: bool = False) -> list[str]:
    return [
        _with_sd(run[name], run["sd"] and run["sd"][name])
        + (" ({:.3f} to {:.3f})".format(*bounds) if with_intervals and (bounds := run["intervals"][name]) else "")
        for name in HEADLINE
    ]


def _f1(run: Run) -> list[str]:
    return [_with_sd(run["f1"][stage], run["sd"] and run["sd"]["f1"][stage]) for stage in STAGES]


def _validation(run: Run, names: Sequence[str]) -> list[str]:
    return [_with_sd(*(run[key] and run[key][name] for key in ("validation", "validation_sd"))) for name in names]


def _beside_paper(run: Run, name: str) -> str:
    return f"{number_text(run[name])} ({run['paper'][name]:.3f})"


def _tests(comparison: Comparison) -> Table:
    """Each run against the first, as in SleepFC's Table VII."""
    rows: dict[str, list[str]] = {}
    for test in (test for test in comparison["tests"] if test["runs"][0] == comparison["runs"][0]["name"]):
        p, label = f"p = {number_text(test['p_adjusted'], 4)}", "All runs (Friedman)"
        if test["test"] == "wilcoxon":
            label = test["runs"][1]
            p = p if test["p"] is None else f"{test['difference']:+.3f}, {p} ({test['p']:.4f})"
        rows.setdefault(label, [label]).append(p)
    return [["Run", *METRIC_LABELS.values()], *rows.values()] if rows else []


def _about_tests(comparison: Comparison) -> str:
    seeds = " Each fold's seeds are averaged first." * any(run["sd"] for run in comparison["runs"])
    return (
        f"This table shows each run's difference from {comparison['runs'][0]['name']}, averaged over the folds, with a "
        f"two-sided Wilcoxon test over the folds.{seeds} Each p-value is corrected by Holm's method over its "
        "column, and the raw one is in brackets. With this number of folds, a raw p-value can't be below "
        f"{2 / 2 ** comparison['folds']:.3g}."
    )


def _markdown_table(rows: Table) -> str:
    def line(cells: Iterable[str]) -> str:
        return f"| {' | '.join(cells)} |"

    heading, *body = (line(map(_for_markdown, row)) for row in rows)
    return "\n".join([heading, line(["---"] + ["--:"] * (len(rows[0]) - 1)), *body])


def _for_markdown(text: str) -> str:
    return re.sub(r"([\\`*<>|\[\]&])", r"\\\1", " ".join(text.split()))


def _latex_float(caption: str, *tables: Table) -> str:
    lines = [r"\begin{table*}", r"\centering\footnotesize\setlength{\tabcolsep}{4pt}"]
    lines.append(rf"\caption{{{_for_latex(caption)}}}")
    for rows in tables:
        heading, *body = (" & ".join(map(_for_latex, row)) + r" \\" for row in rows)
        lines += [r"\par\medskip", rf"\makebox[\linewidth]{{\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"]
        lines += [r"\hline", heading, r"\hline", *body, r"\hline", r"\end{tabular}}"]
    return "\n".join([*lines, r"\end{table*}"])


def _for_latex(text: str) -> str:
    """pdfLaTeX knows accented letters, but Greek ones only in formulas."""

    def letter(mark: str) -> str:
        if mark not in _GREEK:
            return _LATEX.get(mark, mark if mark.isprintable() else "")
        name = unicodedata.name(mark).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.title() if mark.isupper() else name.lower()}$"

    return "".join(map(letter, re.sub(r"(?<!\S)-(?=\d)", "\N{MINUS SIGN}", " ".join(text.split()))))
