"""How sure a run's figures are, and whether runs differ."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from sleepfc_jax.analysis.metrics import HEADLINE, agreement

_RESAMPLES = 2000

Figures = Sequence[Mapping[str, Any]]
"""Metrics of each subject, or of each fold."""


def intervals(subjects: Figures) -> dict[str, list[float] | None]:
    """95% percentile intervals. Whole subjects are resampled, because one person's epochs are not independent."""
    matrices = np.array([subject["confusion"] for subject in subjects])

    def headline(drawn: np.ndarray) -> np.ndarray:
        metrics = agreement(matrices[drawn].sum(0))
        return np.array([metrics[name] for name in HEADLINE], float)

    with warnings.catch_warnings(action="ignore"):  # SciPy warns when a metric is undefined, which gives None here
        result = stats.bootstrap(
            [np.arange(len(matrices))], headline, n_resamples=_RESAMPLES, method="percentile", rng=0
        )
    bounds = np.transpose(result.confidence_interval)
    return {
        name: each.tolist() if np.isfinite(each).all() else None for name, each in zip(HEADLINE, bounds, strict=True)
    }


def paired_tests(runs: Mapping[str, Figures]) -> list[dict[str, Any]]:
    """Over folds: a two-sided Wilcoxon signed-rank test for each pair, and Friedman's test for three or more runs."""
    groups = [("wilcoxon", pair) for pair in itertools.combinations(runs, 2)] + [("friedman", tuple(runs))] * (
        len(runs) > 2
    )
    results = []
    for (test, names), metric in itertools.product(groups, HEADLINE):
        values = np.array([[fold[metric] for fold in runs[name]] for name in names], float)
        values = values[:, np.isfinite(values).all(0)]
        p = None
        if values.size and np.ptp(values, axis=0).any():
            p = float((stats.wilcoxon if test == "wilcoxon" else stats.friedmanchisquare)(*values).pvalue)
        elif values.size:
            p = 1.0  # the runs agree in every fold, which SciPy can't rank
        difference = float(np.mean(values[1] - values[0])) if test == "wilcoxon" and values.size else None
        results.append(
            {
                "test": test,
                "runs": list(names),
                "metric": metric,
                "folds": values.shape[1],
                "difference": difference,
                "p": p,
            }
        )
    return results
