"""Writes the results of `sleepfc stats`: `nights.csv`, `groups.csv` and `report.html`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sleepfc_jax.analysis.cohort import SUMMARY_KEYS, CohortNight, by_group, subject_values, summarise
from sleepfc_jax.analysis.sleep_statistics import TRANSITION_KEYS
from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.files.tables import write_csv
from sleepfc_jax.formats.stored.night_files import GROUP_COLUMNS, NIGHTS_COLUMNS, is_table_of_nights
from sleepfc_jax.report.drawing import STAGE_COLOURS, draw_spread, epoch_edges, label_text, panels, write_page
from sleepfc_jax.report.wording import shown_scale, statistic_heading
from sleepfc_jax.stages import STAGES, UNSCORED

_TITLE = "Sleep statistics by group"
_COLUMNS = 4
_MOST_NAMED = 60


def check_folder(out: Path) -> None:
    """Refuses to replace files that an earlier `stats` did not write, such as a manifest or a run's report."""
    report = out / "report.html"
    others = [
        path for path in (out / "nights.csv", out / "groups.csv") if path.exists() and not is_table_of_nights(path)
    ]
    if report.exists() and f"<title>{_TITLE}<".encode() not in report.read_bytes()[:1000]:
        others.append(report)
    if others:
        raise InputError(
            others[0], "`sleepfc stats` did not write it, and would replace it", "Give --out another folder."
        )


def write_cohort_files(out: Path, nights: Sequence[CohortNight], notices: Sequence[str], figures: str | None) -> None:
    names, groups = list(nights[0].statistics), by_group(nights)
    rows = (
        (n.name, n.subject, n.group, n.reviewed_share, *n.statistics.values(), n.no_eeg_min, n.file) for n in nights
    )
    write_csv(out / "nights.csv", (*NIGHTS_COLUMNS, *names, "no_eeg_min", "file"), rows)
    values = {group: subject_values(own) for group, own in groups.items()}
    summaries = {group: {name: summarise(each[name]) for name in names} for group, each in values.items()}
    write_csv(
        out / "groups.csv",
        (*GROUP_COLUMNS, *SUMMARY_KEYS),
        (
            (group, name, *(own[name][key] for key in SUMMARY_KEYS))
            for group, own in summaries.items()
            for name in names
        ),
    )

    shown = [name for name in names if name not in TRANSITION_KEYS]
    pairs = {group: [sum(each[key]) for key in TRANSITION_KEYS] for group, each in values.items()}
    write_page(
        out / "report.html",
        "cohort.html",
        figures,
        title=_TITLE,
        notices=notices,
        facts={},
        nights=len(nights),
        subjects=len({night.subject for night in nights}),
        sizes={group: (len({night.subject for night in own}), len(own)) for group, own in groups.items()},
        rows=[
            (statistic_heading(name), shown_scale(name), [own[name] for own in summaries.values()]) for name in shown
        ],
        distributions=distributions(values, shown),
        hypnograms=stacked_hypnograms(groups),
        transitions={
            group: np.rint(each).astype(int).reshape(len(STAGES), -1).tolist() for group, each in pairs.items()
        },
    )


def distributions(groups: Mapping[str, Mapping[str, list[float]]], names: Sequence[str]) -> Figure:
    """Draws a panel for each statistic, with a row for each group and a dot for each person."""
    rows = -(-len(names) // _COLUMNS)
    figure, axes = panels(10, min(60, rows * (0.65 + 0.3 * len(groups))), rows, _COLUMNS, sharey=True)
    for each, name in zip(axes, names, strict=False):
        for row, values in enumerate(groups.values()):
            draw_spread(each, shown_scale(name) * np.array(values[name]), row)
        each.set_title(statistic_heading(name), fontsize=9)
        each.locator_params(axis="x", nbins=4)
    axes[0].set_yticks(range(len(groups)), map(label_text, groups))
    axes[0].set_ylim(len(groups) - 0.5, -0.5)
    for each in axes[len(names) :]:
        each.set_visible(False)
    return figure


def stacked_hypnograms(groups: Mapping[str, Sequence[CohortNight]]) -> Figure:
    """Draws each night as a strip of colours from lights-off, with a panel for each group."""
    total, longest = (
        sum(map(len, groups.values())),
        max(len(night.in_bed) for each in groups.values() for night in each),
    )
    heights = [max(0.2, len(nights) * min(0.2, 11 / total)) for nights in groups.values()]
    figure, axes = panels(10, sum(heights) + 0.9 + 0.35 * len(groups), len(groups), sharex=True, height_ratios=heights)
    colours = ListedColormap(["#c9ced3", *STAGE_COLOURS])
    for each, (group, nights) in zip(axes, groups.items(), strict=True):
        strips = np.full((len(nights), longest), np.nan, np.float32)
        for strip, night in zip(strips, nights, strict=True):
            strip[: len(night.in_bed)] = night.in_bed
        extent = 0, epoch_edges(longest)[-1], len(nights) - 0.5, -0.5
        each.imshow(strips, colours, aspect="auto", interpolation="none", extent=extent, vmin=UNSCORED - 0.5, vmax=4.5)
        named = range(0, len(nights), -(-total // _MOST_NAMED))
        each.set_yticks(named, [label_text(nights[row].name) for row in named], fontsize=8)
        each.set_title(f"{label_text(group)} (nights: {len(nights)})", loc="left", fontsize=10)
    axes[-1].set_xlabel("hours from lights-off")
    patches = [Patch(color=colours(i), label=name) for i, name in enumerate(("Unscored", *STAGES))]
    figure.legend(handles=[*patches[1:], patches[0]], loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    return figure
