"""Two scorers that learned from real nights, for comparison. Each takes one lead in µV, and returns its stages.

GSSC is under the AGPL. It is only a benchmark: the package does not depend on it, and nothing is trained on its
output. Install it yourself with `pip install gssc==0.0.9`.
"""

import contextlib
import functools
import importlib.util
import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness.measuring import note

Scorer = Callable[[np.ndarray, float], np.ndarray]


def installed_peers() -> dict[str, Scorer]:
    peers: dict[str, Scorer] = {"yasa": _yasa, "gssc": _gssc}
    for name in [name for name in peers if not importlib.util.find_spec(name)]:
        note(f"{name} is not installed, so it is left out")
        del peers[name]
    return peers


def _raw(microvolts: np.ndarray, rate_hz: float) -> Any:
    import mne

    mne.set_log_level("ERROR")
    return mne.io.RawArray(1e-6 * microvolts[None], mne.create_info(["EEG"], rate_hz, "eeg"))


def _yasa(microvolts: np.ndarray, rate_hz: float) -> np.ndarray:
    import yasa

    with warnings.catch_warnings(action="ignore"):
        return yasa.SleepStaging(_raw(microvolts, rate_hz), eeg_name="EEG").predict().as_int().to_numpy()


def _gssc(microvolts: np.ndarray, rate_hz: float) -> np.ndarray:
    # GSSC drops the last epoch if the signal ends exactly with it.
    return gssc_stages(_raw(np.pad(microvolts, (0, round(rate_hz)), "reflect"), rate_hz))


def gssc_stages(raw: Any) -> np.ndarray:
    """From the first channel of an MNE recording."""
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        return np.asarray(_gssc_network().mne_infer(raw, eeg=raw.ch_names[:1], eog=[], eeg_drop=False)[0])


@functools.cache
def _gssc_network() -> Any:
    from unittest.mock import patch

    import torch
    from gssc.infer import EEGInfer

    # The weights inside GSSC's own package are pickled modules, which PyTorch no longer loads by default.
    with patch.object(torch, "load", functools.partial(torch.load, weights_only=False)):
        return EEGInfer(use_cuda=False)
