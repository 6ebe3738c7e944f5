"""An exported model, ready to run on prepared epochs. It runs in NumPy, unless it is given another backend."""

import math
import pkgutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

import numpy as np

from sleepfc_jax.catalog import MODELS
from sleepfc_jax.config.checks import check_fields
from sleepfc_jax.data.epochs import Epochs
from sleepfc_jax.data.windows import Window
from sleepfc_jax.errors import InputError, one_line
from sleepfc_jax.evaluator.graph.operations import no_windows
from sleepfc_jax.evaluator.graph.program import Program
from sleepfc_jax.evaluator.layers import Array, Scope
from sleepfc_jax.evaluator.readout import Readout
from sleepfc_jax.evaluator.staging import Stager
from sleepfc_jax.formats.stored.model_file import REMEDY, ModelFile, read_model
from sleepfc_jax.preprocessing.pipeline import Preprocessing
from sleepfc_jax.stages import STAGES
from sleepfc_jax.system.parallel import in_parallel

_EPOCHS_PER_BATCH = 140
"""Large enough to make Python's overhead negligible. Models that read many epochs per label get smaller batches."""
_BYTES_PER_BATCH = 64 << 20
_MISMATCHES = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)
_FAST_TWINS = dict.fromkeys(("sleepfc", "sleepfc_plus", "sleepfc_lite"), "sleepfc")
_TWINS = _FAST_TWINS | {name: name for name in ("sleepfcn", "tsanet", "mltcn")}
"""The modules here with a network that is written by hand. SleepFC's is faster than its graph. The others are only for
the files of earlier versions, which have no graph."""


class Backend(Protocol):
    def logits(self, nights: Sequence[Epochs]) -> list[Array]:
        """Returns an array of shape (epochs, heads, stages) for each night."""


class NoGraphError(Exception):
    """Only JAX can run this model."""


def load_program(file: ModelFile) -> Program:
    """Checks the file's graph, without running it."""
    if not file.graph:
        raise NoGraphError
    window = Window.of(file.settings)
    program = Program(file.graph.graph, file.arrays | file.graph.constants, [no_windows(window.shape)])
    [logits] = program.output_types
    _check_shape(logits, window)
    return program


class NumpyBackend:
    def __init__(self, file: ModelFile) -> None:
        self._file, self._window = file, (window := Window.of(file.settings))
        self.most_windows = max(1, _EPOCHS_PER_BATCH // (window.span // 2 or window.epochs**2))
        twins = _FAST_TWINS if file.graph else _TWINS
        self._twin = None if file.has_own_network or window.channels > 1 else twins.get(file.network)
        if file.graph or not self._twin:
            self._program = load_program(file)
        if not self._twin:
            self.most_windows = min(self.most_windows, math.ceil(_BYTES_PER_BATCH / self._program.cost.peak_bytes))

    def logits(self, nights: Sequence[Epochs]) -> list[Array]:
        window = self._window
        batches = window.batches(nights, self._batch_size(nights))
        return window.merge(nights, in_parallel(lambda batch: self.forward(window.cut(batch)), batches, "Staging"))

    def forward(self, windows: Array) -> Array:
        if not self._twin:
            [logits] = self._program(windows)
            return np.broadcast_to(logits, (len(windows), *logits.shape[1:]))
        forward = pkgutil.resolve_name(f"{__package__}.{self._twin}:forward")
        logits = forward(Scope(self._file.arrays), windows, self._file.architecture, self._window.labelled)
        _check_shape(logits, self._window)
        return logits

    def _batch_size(self, nights: Sequence[Epochs]) -> int:
        """Gives an even number of equal batches, so that cores finish together. The machine has no effect on it."""
        windows = max(1, sum(len(self._window.covering(len(night))) for night in nights))
        return math.ceil(windows / (2 * math.ceil(windows / self.most_windows / 2)))


def _check_shape(logits: Array, window: Window) -> None:
    if logits.ndim != 4 or logits.shape[1::2] != (window.labelled, len(STAGES)) or logits.dtype != np.float32:
        raise ValueError("its output is not five logits for each epoch")


def without_graph(path: Path, remedy: str) -> InputError:
    return InputError(path, "its network has an operation that only JAX can run", remedy)


@contextmanager
def explaining_damage(path: Path, passing: type[Exception] | tuple[()] = ()) -> Iterator[None]:
    try:
        yield
    except passing:
        raise
    except NoGraphError:
        remedy = "Give --backend jax, and --config with the file that registers the model."
        raise without_graph(path, remedy) from None
    except _MISMATCHES as error:
        cause = f"its parameters and description don't fit together ({one_line(error)})"
        raise InputError(path, cause, REMEDY) from error


class Network:
    def __init__(self, path: Path, backend: Callable[[ModelFile], Backend] | None = NumpyBackend) -> None:
        """Without a backend, the file is only read and checked."""
        self.path = path
        self.file = read_model(path)
        self.name, file = self.file.name, self.file
        if not file.has_own_network and file.network not in MODELS:
            raise InputError(path, f"this release has no model {file.network!r}", "Upgrade sleepfc-jax.")
        with explaining_damage(path):
            self.window = Window.of(file.settings)
            self.preprocessing = Preprocessing(**file.preprocessing)
            self.readout = Readout.restore(file.readout)
            check_fields(None if file.has_own_network else file.network, file.settings)
        if backend:
            with explaining_damage(path, passing=InputError):
                self._backend = backend(file)

    def probabilities(self, night: Epochs) -> Array:
        """Returns an array of shape (epochs, stages)."""
        return Stager(self._logits, self.window, self.readout).probabilities([night])[0]

    def logits(self, night: Epochs) -> Array:
        """Returns an array of shape (epochs, heads, stages)."""
        return Stager(self._logits, self.window).logits([night])[0]

    def _logits(self, nights: Sequence[Epochs]) -> list[Array]:
        with explaining_damage(self.path, passing=InputError):
            logits = self._backend.logits(nights)
            if any(len(self.readout.head_weights) not in (1, each.shape[1]) for each in logits):
                raise ValueError("its readout has the wrong number of heads")
            if not all(np.isfinite(each).all() for each in logits):
                raise ValueError("its output is not finite")
        return logits
