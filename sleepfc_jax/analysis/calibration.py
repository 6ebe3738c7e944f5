"""Measures how well confidence matches accuracy, and how accuracy rises without the least confident epochs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_BINS = 10
_REVIEWED_SHARES = np.arange(0, 55, 5) / 100


def calibration(confidence: NDArray[np.floating], correct: NDArray[np.bool_]) -> dict[str, Any]:
    bins = np.minimum(confidence * _BINS, _BINS - 1).astype(int)
    reliability = [
        {
            "epochs": int(within.sum()),
            "confidence": float(confidence[within].mean()),
            "accuracy": float(correct[within].mean()),
        }
        for within in (bins == number for number in np.unique(bins))
    ]
    least_confident_first = correct[np.argsort(confidence, kind="stable")]
    return {
        "error": sum(row["epochs"] * abs(row["confidence"] - row["accuracy"]) for row in reliability) / len(correct),
        "reliability": reliability,
        "review": [
            {"share": float(share), "accuracy": float(least_confident_first[int(share * len(correct)) :].mean())}
            for share in _REVIEWED_SHARES
        ],
    }
