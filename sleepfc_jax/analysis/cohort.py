"""The sleep statistics of many nights, and summaries over people, each of whom counts once."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from sleepfc_jax.analysis.sleep_statistics import Statistics, sleep_statistics
from sleepfc_jax.stages import Stages

SUMMARY_KEYS = ("count", "mean", "sd", "median", "q1", "q3")
_FEWEST_FOR_OUTLIERS = 5


@dataclass(frozen=True, eq=False)
class CohortNight:
    name: str
    subject: str
    group: str
    in_bed: Stages
    """The stages from lights-off to lights-on."""
    reviewed_share: float | None
    """The share of those that a reviewer has checked. It is None if no model is known to have scored the night."""
    simulated: bool
    file: str
    warnings: Sequence[str]
    no_eeg_min: float | None = None
    """The unscored minutes in bed in which `score` found no EEG. It is None if `score` has no table of the night."""

    @functools.cached_property
    def statistics(self) -> Statistics:
        return sleep_statistics(self.in_bed)


def by_group(nights: Sequence[CohortNight]) -> dict[str, list[CohortNight]]:
    groups: dict[str, list[CohortNight]] = {}
    for night in nights:
        groups.setdefault(night.group, []).append(night)
    return groups


def subject_values(nights: Sequence[CohortNight]) -> dict[str, list[float]]:
    """Returns each statistic's value for each person, which is the mean over that person's nights."""
    return {
        name: mean_by_subject((night.subject, night.statistics[name]) for night in nights)
        for name in nights[0].statistics
    }


def mean_by_subject(values: Iterable[tuple[str, float | None]]) -> list[float]:
    """Takes each night's subject and value. A night without a value is left out."""
    nights = defaultdict(list)
    for subject, value in values:
        if value is not None:
            nights[subject].append(value)
    return [sum(own) / len(own) for own in nights.values()]


def summarise(values: Sequence[float]) -> dict[str, Any]:
    """Returns `SUMMARY_KEYS`, and the mean's 95% `interval`. Whatever needs more values is None."""
    summary: dict[str, Any] = dict.fromkeys((*SUMMARY_KEYS, "interval")) | {"count": len(values)}
    if values:
        summary["mean"] = float(np.mean(values))
        summary["q1"], summary["median"], summary["q3"] = np.percentile(values, (25, 50, 75)).tolist()
    if len(values) > 1:
        summary["sd"] = float(np.std(values, ddof=1))
        margin = float(stats.t.ppf(0.975, len(values) - 1)) * summary["sd"] / len(values) ** 0.5
        summary["interval"] = [summary["mean"] - margin, summary["mean"] + margin]
    return summary


def low_outliers(values: Sequence[float | None]) -> list[bool]:
    """Tukey's rule: a value is an outlier if it is more than 1.5 interquartile ranges below the first quartile."""
    known = [value for value in values if value is not None]
    if len(known) < _FEWEST_FOR_OUTLIERS:
        return [False] * len(values)
    q1, q3 = np.percentile(known, (25, 75)).tolist()
    return [value is not None and value < q1 - 1.5 * (q3 - q1) for value in values]
