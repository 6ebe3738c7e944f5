"""Runs the folds' requests on the devices. Those of one kind are stacked, and go through one compiled program.

The host prepares each call while the devices work on the one before, and a fold's state stays on its device.
"""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sleepfc_jax.data.epochs import Epochs
from sleepfc_jax.data.windows import Floats, Picks
from sleepfc_jax.stages import EPOCH_SAMPLES, Stages
from sleepfc_jax.training.initial import Variables
from sleepfc_jax.training.step import Batch, Learner, State
from sleepfc_jax.training.sweep.devices import Placement
from sleepfc_jax.training.sweep.feeding import Feeder, Resident, Source, Windows
from sleepfc_jax.training.sweep.packing import Packed, pack, unpack
from sleepfc_jax.training.sweep.runtime import compiling
from sleepfc_jax.training.sweep.timeline import Timeline

K = TypeVar("K")
_MOST_BATCHES_PER_CALL = 10
_CALL_S = 3
"""The target duration of one call to the device. It hides the call's overhead, and still lets Ctrl-C act soon."""
_QUEUE_BELOW_S = 0.5
"""A shorter call is queued behind the running one. After a longer one, the gap is too small to delay Ctrl-C for."""


class Train(NamedTuple):
    """A request to train up to step `until`. The answer is an earlier state after `seconds`, or if the sweep stops."""

    state: State
    until: int
    nights: Sequence[Epochs]
    batches: Callable[[range], tuple[Picks, Stages]]
    """Gives these steps' windows and labels, end to end."""
    learning_rate: Callable[[int], float]
    report: Callable[[int, float], None] = lambda step, step_s: None
    seconds: float = math.inf


class Predict(NamedTuple):
    """A request for each night's logits, with the shape (epochs, heads, stages)."""

    variables: Variables
    nights: Sequence[Epochs]
    report: Callable[[int, int], None] = lambda done, total: None


@dataclass
class _Program:
    call: Callable[..., Any]
    name: str
    feeder: Feeder
    is_compiled: bool = False
    batch_s: float = math.inf


class Engine:
    def __init__(
        self, learner: Learner, placement: Placement, batch_size: int, resident: Resident | None = None
    ) -> None:
        self.slots, self.timeline = placement.slots, Timeline()
        self._learner, self._placement, self._resident = learner, placement, resident
        self._platform = placement.target.platform
        self._table = resident.table if resident else None
        self._shape = _MOST_BATCHES_PER_CALL if learner.can_loop(placement.target) else 1, batch_size
        self._steps, self._logits = (
            _Program(call, name, Feeder(learner.window, placement, self._shape))
            for call, name in zip(
                programs(learner, placement), ("the training step", "the model for staging"), strict=True
            )
        )
        self._states: Packed = {}
        self._answered: dict[int, State] = {}

    def train(
        self, requests: Mapping[int, Train], stop: threading.Event, between: Callable[[], object] = lambda: None
    ) -> dict[int, State]:
        """The requests are by slot. `between` is called before each call to the devices, and may predict."""
        sources = {slot: self._source(request.nights) for slot, request in requests.items()}
        first = self._per_slot({slot: request.state.step for slot, request in requests.items()})
        totals = self._per_slot({slot: request.until for slot, request in requests.items()}) - first
        loss_totals = self._per_slot({slot: each.state.loss_total for slot, each in requests.items()}, np.float32)
        losses, deadline = self._put(loss_totals), perf_counter() + min(each.seconds for each in requests.values())
        self._load({slot: request.state for slot, request in requests.items()})

        def prepare(done: np.ndarray, counts: np.ndarray) -> Batch:
            labels = np.zeros((self.slots, *self._shape, self._learner.window.labelled), np.int8)
            rates, picked = np.zeros(labels.shape[:2], np.float32), dict.fromkeys(range(self.slots))
            for slot in np.flatnonzero(counts).tolist():
                steps = range(start := first[slot] + done[slot], start + counts[slot])
                picks, own = requests[slot].batches(steps)
                labels[slot, : len(steps)] = own.reshape(len(steps), *labels.shape[2:])
                rates[slot, : len(steps)] = list(map(requests[slot].learning_rate, steps))
                picked[slot] = sources[slot], picks
            on_devices = jax.device_put(labels, self._placement.batch_sharding(1)), self._put(rates)
            return Batch._make((self._steps.feeder.windows(list(picked.values())), *on_devices))

        def launch(batches: Batch, counts: np.ndarray) -> jax.Array:
            nonlocal losses
            self._states, losses = self._steps.call(self._states, batches, (self._put(counts), losses), self._table)
            return losses

        def go_on(done: np.ndarray) -> bool:
            between()
            return not stop.is_set() and (perf_counter() < deadline or not done.any())

        for done, _ in self._calls(self._steps, totals, prepare, launch, go_on):
            for slot, request in requests.items():
                request.report(int(first[slot] + done[slot]), self._steps.batch_s)
        return self._fetch(list(requests), np.asarray(losses))

    def predict(self, requests: Mapping[K, Predict], stop: threading.Event) -> dict[K, list[Floats]]:
        """Returns each request's logits, or nothing if it is stopped. Fewer requests than slots share the slots."""
        window, size, share = self._learner.window, self._shape[1], self.slots // len(requests)
        picks = {key: window.picks(request.nights) for key, request in requests.items()}
        sources = {key: self._source(request.nights) for key, request in requests.items()}
        # Each slot has a request's key, and a range of its batches.
        jobs = [
            (key, range(*ends))
            for key in requests
            for ends in itertools.pairwise(np.linspace(0, -(-len(picks[key].stop) // size), share + 1, dtype=int))
        ]
        packed = {key: pack(request.variables, self._platform) for key, request in requests.items()}
        variables = self._stack([packed[jobs[min(slot, len(jobs) - 1)][0]] for slot in range(self.slots)])

        def prepare(done: np.ndarray, counts: np.ndarray) -> Windows:
            picked: list[Any] = [None] * self.slots
            for slot in np.flatnonzero(counts).tolist():
                key, batches = jobs[slot]
                own = slice(start := batches[done[slot]] * size, start + counts[slot] * size)
                picked[slot] = sources[key], Picks(*(each[own] for each in picks[key]))
            return self._logits.feeder.windows(picked)

        def launch(windows: Windows, counts: np.ndarray) -> Any:
            return self._logits.call(variables, windows, self._put(counts), self._table)

        totals, before = self._per_slot(dict(enumerate(len(batches) for _, batches in jobs))), self._per_slot({})
        outputs: list[list[Floats]] = [[] for _ in jobs]
        for done, result in self._calls(self._logits, totals, prepare, launch, lambda _: not stop.is_set()):
            for own, logits, count in zip(outputs, np.asarray(result), done - before, strict=False):
                own.extend(logits[:count])
            for i, (key, request) in enumerate(requests.items()):
                total = len(picks[key].stop)
                request.report(min(int(done[i * share : (i + 1) * share].sum()) * size, total), total)
            before = done
        if np.any(before < totals):
            return {}
        # The last batch was padded, and `merge` leaves those logits unread.
        by_request = (itertools.chain(*outputs[i : i + share]) for i in range(0, len(jobs), share))
        return {key: window.merge(requests[key].nights, own) for key, own in zip(requests, by_request, strict=True)}

    def lower_steps(self, resident_epochs: int = 0) -> jax.stages.Lowered:
        """The program that `train` runs. It needs no real device, so its memory can be found in advance."""
        window, like = self._learner.window, jax.ShapeDtypeStruct
        rows, signal = like((*self._shape, window.epochs), np.int32), like((*self._shape, *window.shape), "f")
        windows = Windows._make((rows, signal))
        batches = Batch._make((windows, like((*self._shape, window.labelled), np.int8), like(self._shape[:1], "f")))
        arguments = pack(self._learner.blank_state, self._platform), batches, (like((), np.int32), like((), "f"))
        stacked = jax.tree.map(lambda x: like((self.slots, *x.shape), x.dtype), arguments)
        table = like((resident_epochs, window.channels * EPOCH_SAMPLES), "f") if resident_epochs else None
        return programs(self._learner, self._placement)[0].lower(*stacked, table)

    def _calls(
        self,
        program: _Program,
        totals: np.ndarray,
        prepare: Callable[[np.ndarray, np.ndarray], Any],
        launch: Callable[[Any, np.ndarray], Any],
        go_on: Callable[[np.ndarray], bool],
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Works through each slot's total of batches. After each call, it yields how many are done, and the result."""
        done, running = 0 * totals, list[tuple[Future[float], int, np.ndarray, Any]]()

        def finish(but: int) -> Iterator[tuple[np.ndarray, Any]]:
            while len(running) > but:
                seconds, most, *outcome = running.pop(0)
                program.batch_s = seconds.result() / most
                yield outcome[0], outcome[1]

        while np.any(done < totals):
            most, began = int(np.clip(_CALL_S / (program.batch_s or 1e-9), 1, self._shape[0])), perf_counter()
            counts = np.minimum(totals - done, most)
            data, prepared_s = prepare(done, counts), perf_counter() - began
            if most * program.batch_s > _QUEUE_BELOW_S:
                yield from finish(but=0)
            if not go_on(done):
                break
            if not program.is_compiled:  # first, so that the batch is timed correctly
                with compiling(program.name):
                    jax.block_until_ready(launch(data, 0 * counts))
                program.is_compiled = True
                self.timeline.skip()
            result, seconds = self.timeline.run(functools.partial(launch, data, counts), prepared_s)
            running.append((seconds, counts.max(), done := done + counts, result))
            yield from finish(but=1)
        yield from finish(but=0)

    def _load(self, states: Mapping[int, State]) -> None:
        """Copies only the states that are not on their device already, as at the start of a phase."""

        def is_there(slot: int, state: State) -> bool:
            there = self._answered.pop(slot, None)
            return all(getattr(there, name, 0) is value for name, value in vars(state).items() if name != "loss_total")

        new = {slot: pack(state, self._platform) for slot, state in states.items() if not is_there(slot, state)}
        if not self._states:  # an idle slot needs a state too
            self._states = self._stack([new.get(slot) or next(iter(new.values())) for slot in range(self.slots)])
        elif new:
            for key, stacked in self._states.items():
                parts = self._placement.parts(stacked)
                for slot, packed in new.items():
                    parts[slot] = self._placement.put(slot, packed[key])
                self._states[key] = self._placement.stack(parts)

    def _fetch(self, slots: Sequence[int], loss_totals: np.ndarray) -> dict[int, State]:
        """The host gets a copy, to validate, to keep if it is the best, and to save in the background."""
        parts = {key: self._placement.parts(stacked) for key, stacked in self._states.items()}
        for part in (own[slot] for own in parts.values() for slot in slots):
            part.copy_to_host_async()
        for slot in slots:
            state = unpack({key: np.array(own[slot])[0, ...] for key, own in parts.items()}, self._learner.blank_state)
            self._answered[slot] = state.replace(loss_total=np.array(loss_totals[slot]))
        return {slot: self._answered[slot] for slot in slots}

    def _source(self, nights: Sequence[Epochs]) -> Source:
        return Source(nights, self._learner.window, self._resident)

    def _put(self, stacked: np.ndarray) -> jax.Array:
        return jax.device_put(stacked, self._placement.state_sharding)

    def _stack(self, packed: Sequence[Packed]) -> Packed:
        put, stack = self._placement.put, self._placement.stack
        return {key: stack([put(slot, own[key]) for slot, own in enumerate(packed)]) for key in packed[0]}

    def _per_slot(self, values: Mapping[int, Any], dtype: type = np.int32) -> np.ndarray:
        return np.array([values.get(slot, 0) for slot in range(self.slots)], dtype)


@functools.lru_cache(4)
def programs(learner: Learner, placement: Placement) -> tuple[jax.stages.Wrapped, jax.stages.Wrapped]:
    """The only two compiled programs of a sweep. Each takes the first `count` of a stack of batches."""

    def steps(packed: Packed, batches: Any, progress: tuple[jax.Array, jax.Array], table: jax.Array | None) -> Any:
        count, loss_total = progress
        state = unpack(packed, learner.blank_state).replace(loss_total=loss_total)
        state = learner.steps(state, batches._replace(signal=batches.signal.signal(table)), count)
        return pack(state, placement.target.platform, jnp), state.loss_total

    def logits(packed: Packed, windows: Windows, count: jax.Array, table: jax.Array | None) -> Any:
        variables, signal = unpack(packed, learner.blank_state.variables), windows.signal(table)
        none = jnp.zeros((*signal.shape[:2], *learner.logits_shape[1:]))
        return jax.lax.fori_loop(0, count, lambda i, out: out.at[i].set(learner.logits(variables, signal[i])), none)

    return placement.map(steps, Batch._make((1, 1, None)), donate=True), placement.map(logits, 1, donate=False)
