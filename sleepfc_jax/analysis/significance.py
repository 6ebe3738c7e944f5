"""Confidence intervals for a run's metrics, and significance tests between runs."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from sleepfc_jax.analysis.metrics import HEADLINE, agreement

_RESAMPLES = 2000

GroupMetrics = Sequence[Mapping[str, Any]]
"""Metrics of each subject, or of each fold."""


def intervals(*seeds: GroupMetrics) -> dict[str, list[float] | None]:
    """Takes the same subjects for each seed. The interval is that of the mean over the seeds, and draws only people."""

    def headline(confusions: np.ndarray) -> np.ndarray:
        return np.array([[metrics[name] for name in HEADLINE] for metrics in map(agreement, confusions)], float).mean(0)

    counts = [[own["confusion"] for own in subject] for subject in zip(*seeds, strict=True)]
    return dict(zip(HEADLINE, over_subjects(counts, headline), strict=True))


def over_subjects(counts: ArrayLike, metrics: Callable[[np.ndarray], object]) -> list[list[float] | None]:
    """Returns a 95% bootstrap interval for each of the metrics, or None for one that can be undefined."""
    bounds = np.percentile(resampled(counts, metrics), (2.5, 97.5), axis=1).T
    return [each.tolist() if np.isfinite(each).all() else None for each in bounds]


def resampled(counts: ArrayLike, metrics: Callable[[np.ndarray], object]) -> np.ndarray:
    """Returns (metrics, resamples), of the summed counts of subjects. One person's epochs are not independent."""
    if len(own := np.asarray(counts)) < 2:
        return np.full((np.size(np.array(metrics(own.sum(0)), float)), 1), np.nan)
    with warnings.catch_warnings(action="ignore"):  # SciPy warns when a metric is undefined
        result = stats.bootstrap(
            [np.arange(len(own))],
            lambda drawn: np.array(metrics(own[drawn].sum(0)), float),
            n_resamples=_RESAMPLES,
            batch=100,
            method="percentile",
            rng=0,
        )
    return np.asarray(result.bootstrap_distribution)


def paired_tests(runs: Mapping[str, GroupMetrics]) -> list[dict[str, Any]]:
    """Tests whether the runs differ, with their metrics paired by fold.

    Each pair of runs gets a two-sided Wilcoxon signed-rank test, and three or more runs also get Friedman's test.
    For each metric, the pairs with the first run are one family for the adjustment, and the other pairs another.
    """
    groups: list[tuple[str, tuple[str, ...]]] = [("wilcoxon", pair) for pair in itertools.combinations(runs, 2)]
    if len(runs) > 2:
        groups.append(("friedman", tuple(runs)))
    results: list[dict[str, Any]] = []
    for (test, names), metric in itertools.product(groups, HEADLINE):
        values = np.array([[fold[metric] for fold in runs[name]] for name in names], float)
        values = values[:, np.isfinite(values).all(0)]
        p = None
        if values.size and np.ptp(values, axis=0).any():
            p = float((stats.wilcoxon if test == "wilcoxon" else stats.friedmanchisquare)(*values).pvalue)
        elif values.size:
            p = 1.0  # the runs are equal in every fold, so SciPy has no differences to rank
        difference = float(np.mean(values[1] - values[0])) if test == "wilcoxon" and values.size else None
        results.append(
            {
                "test": test,
                "runs": list(names),
                "metric": metric,
                "folds": values.shape[1],
                "difference": difference,
                "p": p,
                "p_adjusted": None,
            }
        )
    families = defaultdict(list)
    for result in (result for result in results if result["p"] is not None):
        families[result["test"], result["metric"], result["runs"][0] == next(iter(runs))].append(result)
    for family in families.values():
        for each, adjusted in zip(family, holm([each["p"] for each in family]), strict=True):
            each["p_adjusted"] = adjusted
    return results


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's step-down adjustment. It holds however the tests depend on each other."""
    order = np.argsort(p_values)
    ascending = np.maximum.accumulate(np.array(p_values)[order] * np.arange(len(order), 0, -1))
    return list(np.minimum(1, ascending)[np.argsort(order)].tolist())
