"""One side of `against_pytorch.py`."""

import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness.turns import Tasks, serve

BATCH, WINDOW = 32, 10
LITE_BATCH, LITE_WINDOW, LITE_STEPS = 8, 20, 100


def training_step(config: Any, night: np.ndarray, steps: int) -> tuple[Any, Any, Any, Callable[[], object]]:
    """Through the trainer's own engine, so its transfers and dispatch count too."""
    import jax

    from sleepfc_jax.data.epochs import Epochs
    from sleepfc_jax.data.windows import Picks
    from sleepfc_jax.training.step import Learner
    from sleepfc_jax.training.sweep.devices import FoldPerDevice
    from sleepfc_jax.training.sweep.engine import Engine, Train

    learner, size = Learner.of(config), config.train.batch_size
    engine = Engine(learner, FoldPerDevice(tuple(jax.local_devices()[:1])), size)
    state = learner.start(learner.init(0), np.ones((5, 5)), 0)
    rng = np.random.default_rng(1)

    def batches(steps: range) -> tuple[Picks, np.ndarray]:
        stops = len(night) - np.arange(len(steps) * size) % size % len(night)
        return Picks(0 * stops, stops), rng.integers(5, size=(len(stops), learner.window.labelled), dtype=np.int8)

    request = Train(state, steps, [Epochs.of(night)], batches, lambda _: 1e-4)
    return learner, engine, state, lambda: engine.train({0: request}, threading.Event())


def ours(night: np.ndarray, model: str) -> Tasks:
    from sleepfc_jax.config import default_config
    from sleepfc_jax.data.epochs import Epochs
    from sleepfc_jax.training.sweep.engine import Predict

    _, engine, state, train = training_step(default_config(model), night, 1 if model == "sleepfc" else LITE_STEPS)
    request = Predict(state.variables, [Epochs.of(night)])
    return {"train": train, "score": lambda: engine.predict({0: request}, threading.Event())}


def theirs(night: np.ndarray, *, compiled: bool) -> Tasks:
    import torch

    from benchmarks.pytorch.twin import SIZES, SleepFC, caftlf

    twin = SleepFC(SIZES["sleepfc"])
    forward = torch.compile(twin, dynamic=False) if compiled else twin
    optimiser = torch.optim.Adam(twin.parameters(), 5e-4, weight_decay=1e-6, fused=True)
    padded = torch.from_numpy(np.pad(night, ((WINDOW - 1, 0), (0, 0))))
    windows = padded.unfold(0, WINDOW, 1).mT
    signal, labels = windows[-BATCH:].contiguous(), torch.arange(BATCH) % 5

    def train() -> None:
        twin.train()
        optimiser.zero_grad()
        caftlf(forward(signal), labels, torch.ones(5, 5)).backward()
        optimiser.step()

    def score() -> object:
        twin.eval()
        with torch.inference_mode():
            # Larger batches are no faster on a CPU, because their activations leave the cache.
            return torch.cat([forward(batch.contiguous()).sum(2).softmax(2) for batch in windows.split(4)])

    return {"train": train, "score": score}


def their_lite(night: np.ndarray, *, compiled: bool) -> Tasks:
    """Our whole step: a random gain and sign, the loss, Adam, and the moving average."""
    import torch

    from benchmarks.pytorch.twin import SIZES, SleepFC, caftlf

    twin = SleepFC(SIZES["sleepfc_lite"])
    optimiser = torch.optim.Adam(twin.parameters(), 1e-4, weight_decay=1e-4, fused=True)
    latest = [tensor for tensor in twin.state_dict().values() if tensor.is_floating_point()]
    average, update_average = [tensor.clone() for tensor in latest], torch.optim.swa_utils.get_ema_multi_avg_fn(0.99)
    signal = torch.from_numpy(night[:LITE_WINDOW]).repeat(LITE_BATCH, 1, 1)
    labels = torch.randint(5, (LITE_BATCH, LITE_WINDOW))

    def loss(gain: torch.Tensor) -> torch.Tensor:
        return caftlf(twin(signal * gain), labels, torch.ones(5, 5))

    forward = torch.compile(loss, dynamic=False) if compiled else loss

    def train() -> None:
        for _ in range(LITE_STEPS):
            gain, sign = 2 * torch.rand(2, LITE_BATCH, 1, 1) - 1
            optimiser.zero_grad()
            forward(1.4**gain * sign.sign()).backward()
            optimiser.step()
            update_average(average, latest, None)

    return {"train": train}


if __name__ == "__main__":
    name, epochs = sys.argv[1], int(sys.argv[2])
    signal = np.random.default_rng(0).normal(0, 30, (epochs, 3000)).astype(np.float32)
    twin = their_lite if name.startswith("lite") else theirs
    serve(ours(signal, name) if name.startswith("sleepfc") else twin(signal, compiled=name.endswith("compiled")))
