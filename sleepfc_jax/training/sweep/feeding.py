"""Gets windows to the devices: as row numbers if the nights are resident there, and otherwise by streaming them."""

import itertools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from sleepfc_jax.data.epochs import Epochs
from sleepfc_jax.data.windows import Picks, Window
from sleepfc_jax.stages import EPOCH_SAMPLES
from sleepfc_jax.system.progress import track
from sleepfc_jax.training.sweep.devices import Placement

_RESIDENT_SHARE = 0.25
"""Of a device's memory. On an 8 GB card, that leaves enough for the full-size model's step."""


class Windows(NamedTuple):
    """A stack of batches. Each window is in one of the two parts, and is zeros in the other."""

    rows: Int[Array, "batches batch epochs"]
    streamed: Float[Array, "batches batch epochs samples *channels"]

    def signal(
        self, table: Float[Array, "rows values"] | None
    ) -> Float[Array, "batches batch epochs samples *channels"]:
        if table is None:
            return self.streamed
        return table.at[self.rows].get(mode="promise_in_bounds").reshape(self.streamed.shape) + self.streamed


def should_be_resident(choice: str, epochs: int, device: jax.Device) -> bool:
    """A CPU reads the cache as fast as its own memory, and would hold a copy for each of its devices.

    Each channel's epochs count separately.
    """
    if choice != "auto" or device.platform == "cpu":
        return choice == "always"
    return epochs * EPOCH_SAMPLES * 4 <= _RESIDENT_SHARE * (device.memory_stats() or {}).get("bytes_limit", 0)


class Resident:
    """Every epoch of the nights, as a table on each device. Row 0 is zeros, for the time before a recording."""

    def __init__(self, nights: Sequence[Epochs], placement: Placement) -> None:
        table, end = np.zeros((1 + sum(len(night.rows) for night in nights), *nights[0].epoch_shape), np.float32), 1
        self._offsets: dict[object, int] = {}
        for night in track(nights, "Copying the nights to the devices", len(nights)):
            self._offsets[night.source], end = end - night.rows[0], end + len(night.rows)
            night.read_into(table[end - len(night.rows) : end], len(night))
        self.table = jax.device_put(table.reshape(end, -1), placement.replicated)  # a TPU would pad a short last axis

    def rows(self, night: Epochs) -> np.ndarray | None:
        """A night that is filtered as it is read, or is not from the dataset, has none."""
        offset = self._offsets.get(night.source) if isinstance(night.source, Path) and night.change is None else None
        return None if offset is None else night.rows + offset


class Source:
    """The nights of one request, from which windows are picked by number."""

    def __init__(self, nights: Sequence[Epochs], window: Window, resident: Resident | None) -> None:
        self._nights, self._window = nights, window
        rows = [own for night in nights if resident and (own := resident.rows(night)) is not None]
        self.is_resident = len(rows) == len(nights)
        if rows and self.is_resident:
            before = np.zeros(window.epochs, int)
            self._rows = np.concatenate([part for own in rows for part in (before, own)])
            self._starts = np.cumsum([len(before) + len(own) for own in rows]) - list(map(len, nights))

    def rows(self, picks: Picks) -> np.ndarray:
        stops = self._starts[picks.night] + picks.stop
        rows: np.ndarray = self._rows[stops[:, None] + np.arange(-self._window.epochs, 0)]
        return rows

    def read_into(self, windows: np.ndarray, picks: Picks) -> None:
        self._window.cut([(self._nights[night], stop) for night, stop in zip(*picks, strict=True)], windows)


class Feeder:
    """Every stack has one shape, so nothing is compiled again. A thread for each slot reads and copies its windows.

    It reuses two buffers for each slot, since new memory is slow. A CPU's device may read a buffer where it is, so the
    call that took one stack must have ended before the stack after the next is asked for.
    """

    def __init__(self, window: Window, placement: Placement, shape: tuple[int, int]) -> None:
        self._window, self._placement, self._shape = window, placement, shape
        self._readers = ThreadPoolExecutor(placement.slots, "sleepfc-reader")
        self._zeros: dict[int, Array] = {}
        self._buffers = [itertools.cycle(window.zeros(*shape) for _ in range(2)) for _ in range(placement.slots)]

    def windows(self, picked: Sequence[tuple[Source, Picks] | None]) -> Windows:
        """Takes what each slot needs, or None for one that is idle."""
        rows, reading = np.zeros((len(picked), np.prod(self._shape), self._window.epochs), np.int32), {}
        for slot, (source, picks) in ((slot, each) for slot, each in enumerate(picked) if each):
            if source.is_resident:
                rows[slot, : len(picks.stop)] = source.rows(picks)
            else:
                reading[slot] = self._readers.submit(self._stream, slot, source, picks)
        parts = [reading[slot].result() if slot in reading else self._no_windows(slot) for slot in range(len(picked))]
        on_devices = jax.device_put(rows.reshape(len(picked), *self._shape, -1), self._placement.batch_sharding(1))
        return Windows(on_devices, self._placement.stack(parts))

    def _stream(self, slot: int, source: Source, picks: Picks) -> Array:
        signal = next(self._buffers[slot])
        source.read_into(signal.reshape(-1, *self._window.shape), picks)
        return self._placement.put(slot, signal, 1)

    def _no_windows(self, slot: int) -> Array:
        if slot not in self._zeros:
            self._zeros[slot] = self._placement.put(slot, self._window.zeros(*self._shape), 1)
        return self._zeros[slot]
