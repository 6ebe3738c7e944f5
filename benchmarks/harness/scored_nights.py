"""The scored nights that benchmarks use. `docs/starter-model.md` gives the sources of the real ones."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness.measuring import UCD
from sleepfc_jax import read_hypnogram
from sleepfc_jax.formats.recordings.edf import read_recording
from sleepfc_jax.simulator.cohort import simulate_night
from sleepfc_jax.stages import EPOCH_S, RATE_HZ, stage_codes

# The files of each set, and the factor that brings their samples to about µV.
_SETS = {
    "ucddb018": ("ucd/ucddb018.edf", 125),
    "dynamo": ("excerpts/dynamo.edf", 1),
    "wake": ("excerpts/wake-*.edf", 0.1),
}


class Scored(NamedTuple):
    microvolts: np.ndarray
    rate_hz: int
    stages: np.ndarray

    @property
    def epochs(self) -> np.ndarray:
        return self.microvolts[: len(self.stages) * EPOCH_S * self.rate_hz].reshape(len(self.stages), -1)

    def of(self, epochs: slice | np.ndarray) -> "Scored":
        """Returns the chosen epochs, joined end to end."""
        return Scored(self.epochs[epochs].ravel(), self.rate_hz, self.stages[epochs])


def real_nights(name: str) -> list[Scored]:
    pattern, gain = _SETS[name]
    if not (paths := sorted(UCD.parent.glob(pattern))):
        raise SystemExit(f"{UCD.parent} has no {pattern}. Set SLEEPFC_TEST_DATA to the folder that has.")
    return [_read(path, gain) for path in paths]


def simulated_nights(count: int, *, hours: float, seed: int, varied: bool = False) -> list[Scored]:
    nights = (simulate_night(seed, subject, hours, RATE_HZ, varied) for subject in range(count))
    return [Scored(eeg, RATE_HZ, stages) for eeg, stages in nights]


def _read(path: Path, gain: float) -> Scored:
    lead, stages = read_recording(path), stage_codes(read_hypnogram(path.with_suffix(".txt")))
    return Scored(gain * lead.samples[:].astype(float), int(lead.rate_hz), stages).of(slice(None))
