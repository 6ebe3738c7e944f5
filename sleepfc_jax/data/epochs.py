"""The prepared signal that a network reads. It is taken from the disk, and filtered, only when it is sliced."""

import errno
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.formats.files.shared_disk import with_retries
from sleepfc_jax.formats.recordings.recording import Floats
from sleepfc_jax.preprocessing.spectra import Powers, filtered
from sleepfc_jax.stages import EPOCH_SAMPLES, UNUSABLE

SAMPLE = np.dtype("<f4")
Rows = NDArray[np.intp]
Source = Floats | Path


@dataclass(frozen=True, eq=False)
class Epochs:
    """Some epochs of one recording, in order. Slicing gives the main lead's signal, as (epochs, samples)."""

    source: Source
    """Every epoch of the recording: an array, or a file of the cache."""
    rows: Rows
    """The chosen epochs of the source. The first `lead_in` of them are only context for the others."""
    lead_in: int = 0
    flags: NDArray[np.str_] | None = None
    """One of `FLAGS` for each epoch after the lead-in. Without them, every epoch is staged."""
    change: Powers | None = None
    """A change of the spectrum, which is applied to whatever is read of the main lead."""
    others: tuple[Source | None, ...] = ()
    """The model's other inputs. One that is missing reads as zeros."""
    position: int = 0
    """The main lead's place among all the inputs."""

    @classmethod
    def of(cls, signal: Floats, flags: NDArray[np.str_] | None = None) -> "Epochs":
        return cls(signal, np.arange(len(signal)), flags=flags)

    @property
    def usable(self) -> NDArray[np.bool_]:
        return np.ones(len(self), bool) if self.flags is None else ~np.isin(self.flags, UNUSABLE)

    @property
    def epoch_shape(self) -> tuple[int, ...]:
        return epoch_shape(1 + len(self.others))

    def __len__(self) -> int:
        return len(self.rows) - self.lead_in

    def __getitem__(self, epochs: slice) -> Floats:
        rows = self.rows[self.lead_in :][epochs]
        return self._read(rows, np.empty((len(rows), EPOCH_SAMPLES), SAMPLE))

    def read_into(self, out: Floats, stop: int) -> None:
        """Fills `out` with the epochs before `stop`, which may be in the lead-in. Before those, it is zeros.

        With several inputs, `out` has a last axis for them.
        """
        rows = self.rows[: self.lead_in + stop][-len(out) :]
        out[: -len(rows)] = 0
        if out.ndim == 2:
            self._read(rows, out[-len(rows) :])
            return
        channels = [None if other is None else Epochs(other, rows) for other in self.others]
        channels.insert(self.position, Epochs(self.source, rows, change=self.change))
        for channel, own in zip(channels, np.moveaxis(out[-len(rows) :], -1, 0), strict=True):
            own[:] = 0 if channel is None else channel[:]

    def with_every_input(self) -> Floats:
        """Reads all the epochs, with a last axis for the inputs if there are several."""
        signal = np.empty((len(self), *self.epoch_shape), np.float32)
        self.read_into(signal, len(self))
        return signal

    def excerpt(self, start: int, stop: int) -> "Epochs":
        return replace(self, rows=self.rows[self.lead_in :][start:stop], lead_in=0, flags=None)

    def joined(self, kept: NDArray[np.bool_]) -> "Epochs":
        """Leaves out the other epochs, so that those on either side of them become neighbours."""
        return replace(self, rows=self.rows[np.r_[np.ones(self.lead_in, bool), kept]], flags=None)

    def _read(self, rows: Rows, out: Floats) -> Floats:
        if not isinstance(file := self.source, Path):
            out[:] = file[rows]
        elif rows[-1] - rows[0] < len(rows):
            with_retries(lambda: _read_file(file, int(rows[0]), out))
        else:
            out[:] = Epochs(file, np.arange(rows[0], rows[-1] + 1))[:][rows - rows[0]]
        if self.change is not None:
            out[:] = filtered(out, self.change)
        return out


def epoch_shape(channels: int) -> tuple[int, ...]:
    """One channel has no axis of its own."""
    return (EPOCH_SAMPLES, channels) if channels > 1 else (EPOCH_SAMPLES,)


def _read_file(path: Path, first: int, out: Floats) -> None:
    """No file stays open or mapped, so neither memory use nor open files grow with the number of nights."""
    with path.open("rb") as file:
        file.seek(first * EPOCH_SAMPLES * SAMPLE.itemsize)
        if file.readinto(out.data) < out.nbytes:
            raise OSError(errno.EIO, "this file of the cache has been cut short", str(path))
