"""Tries a config on this machine, with noise for data: its fast paths, some steps and a checkpoint."""

import functools
import math
import os
import platform
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from sleepfc_jax.analysis.published import BENCHMARKS
from sleepfc_jax.config.defaults import default_config
from sleepfc_jax.config.fields import in_phase, phases
from sleepfc_jax.config.pool import pooled_datasets
from sleepfc_jax.data.cache import cache_folder
from sleepfc_jax.data.folds import Splitter, read_folds
from sleepfc_jax.data.labelled_night import CachedInput, LabelledNight
from sleepfc_jax.data.windows import TrainingWindows, Window
from sleepfc_jax.errors import InputError, TrainingError, describe, one_line
from sleepfc_jax.models.layers.kernels import library
from sleepfc_jax.stages import EPOCH_S, EPOCH_SAMPLES, STAGES
from sleepfc_jax.system.parallel import usable_cores
from sleepfc_jax.system.progress import Status, show
from sleepfc_jax.training.initial import Variables
from sleepfc_jax.training.model_checks import checked_learner, graph_warning
from sleepfc_jax.training.phase import plan_phases
from sleepfc_jax.training.saving.checkpoints import Checkpoints
from sleepfc_jax.training.saving.record import versions
from sleepfc_jax.training.step import Learner, State
from sleepfc_jax.training.sweep import fast_paths, runtime
from sleepfc_jax.training.sweep.devices import FoldPerDevice, Placement
from sleepfc_jax.training.sweep.engine import Engine, Predict, Train
from sleepfc_jax.training.sweep.feeding import Resident, should_be_resident

_TIMED_S, _MOST_STEPS, _NOISE_EPOCHS = 3, 50, 1000
_ASSUMED_NIGHTS, _ASSUMED_HOURS = 20, 8
_NIGHTS = {"hmc": 151, "ucddb": 25, "shhs": 120}
"""For these, only the length of a night is assumed. The paper on SHHS used parts of its nights."""
_DRIVERS = ("jax-cuda", "jax-rocm", "libtpu", "nvidia-cudnn")


class Speed(NamedTuple):
    step_s: float
    """On the device alone."""
    fed_step_s: float
    """With the time that the device waits for its batches."""
    batch_s: float
    """The time to stage one batch, as in validation."""
    pause_s: float
    """What each validation takes besides its batches, as for copying the state."""
    state: State


def try_machine(config: ConfigDict) -> dict[str, Any]:
    """Returns the report of `sleepfc check`. What fails is listed under `problems`, because a bug report needs all."""
    runtime.keep_compiled_code(cache_folder(config.data))
    runtime.split_cpu(config)
    notes = list(filter(None, [graph_warning(config, checked_learner(config)[0])]))
    problems: list[str] = []
    report: dict[str, Any] = {"versions": versions() | _drivers(), "system": platform.platform()}
    report |= {"cores": usable_cores(), "devices": [], "model": config.model.name, "precision": config.precision}
    report |= {"comparisons": [], "notes": notes} | dict.fromkeys(("step_s", "checkpoint_s", "memory_gb", "sweep"))
    with _noting(problems, "Finding the devices"):
        runtime.check_accelerator()
        report["devices"] = [device.device_kind for device in jax.local_devices()]
    if report["devices"]:
        with _noting(problems, "Training"):
            _try_training(config, report, problems)
        report["memory_gb"] = _peak_gb(jax.local_devices()[0])
    return report | {"ok": not problems, "problems": problems}


def _try_training(config: ConfigDict, report: dict[str, Any], problems: list[str]) -> None:
    devices = FoldPerDevice(tuple(jax.local_devices()[: _folds(config)]), config.deterministic)
    configs = {phase: in_phase(config, phase) for phase in phases(config) if phase < 2}  # phase 2 has phase 1's step
    learners = [Learner.of(each) for each in configs.values()]
    # Whatever the config, the kernels that the paper's model needs are compared too.
    others = [default_config("sleepfc") for _ in range(2)]
    others[1].precision = "bfloat16"
    comparisons = fast_paths.compare(devices, [*learners, *map(Learner.of, others)], afresh=True)
    report["comparisons"] = [each._asdict() for each in comparisons]
    failed = [each for each in comparisons if each.fault]
    problems += [f"The fast path {each.path} failed in {each.case}: {each.fault}." for each in failed]

    if not comparisons and devices.target.platform == "cpu":
        report["notes"].append(f"The C++ kernels are not in use, because {library.why_not()}.")

    placement, speeds = fast_paths.checked(devices, learners)[0], {}
    for phase, own in configs.items():
        with runtime.explaining_lack_of_memory(own, None, phase), _scratch(cache_folder(config.data)) as folder:
            speeds[phase] = _take_steps(own, placement, _noise(Path(folder, "noise"), Window.of(own).channels))
    report["step_s"] = speeds[1].step_s
    with _noting(problems, "Saving a checkpoint"):
        report["checkpoint_s"] = _save_and_restore(config, speeds[1].state)
    with _noting(problems, "Planning the sweep"):
        report["sweep"] = _forecast(config, speeds, placement, report["checkpoint_s"] or 0)


@contextmanager
def _noting(problems: list[str], activity: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # drivers and compilers raise many types of error
        cause = describe(error) if isinstance(error, InputError | OSError) else one_line(error)
        problems.append(f"{activity} failed: {cause}")


def _scratch(folder: Path) -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix=".sleepfc-check-", dir=folder if os.access(folder, os.W_OK) else None)


def _noise(path: Path, channels: int = 1) -> LabelledNight:
    rng = np.random.default_rng(0)
    rng.standard_normal((_NOISE_EPOCHS, EPOCH_SAMPLES), np.float32).tofile(path)
    return LabelledNight(
        "",
        "",
        "",
        True,
        "",
        rng.integers(len(STAGES), size=_NOISE_EPOCHS, dtype=np.int8),
        path,
        others=(CachedInput("", path),) * (channels - 1),
    )


def _is_resident(config: ConfigDict, placement: Placement) -> bool:
    epochs = math.prod(_size_of_data(config)[:2]) * Window.of(config).channels
    return should_be_resident(config.resident, epochs, placement.devices[0])


def _take_steps(config: ConfigDict, placement: Placement, night: LabelledNight) -> Speed:
    """Keeps every device busy, and feeds it from the cache's disk or from its own memory, as a sweep would."""
    learner, size, slots, go_on = Learner.of(config), config.train.batch_size, range(placement.slots), threading.Event()
    resident = Resident([night.signal], placement) if _is_resident(config, placement) else None
    engine, windows = Engine(learner, placement, size, resident), TrainingWindows([night], learner.window, size)
    batches, rate, seconds = functools.partial(windows.batches, [0]), config.train.phase1.learning_rate, []

    def train(states: Sequence[State], until: int) -> tuple[list[State], float]:
        def report(step: int, step_s: float) -> None:
            seconds.append(step_s)
            show(Status("Training", step, until))

        requests = (Train(state, until, windows.signals, batches, lambda _: rate, report) for state in states)
        began, after = perf_counter(), list(engine.train(dict(enumerate(requests)), go_on).values())
        if not all(map(State.is_finite, after)):
            raise TrainingError("the loss or the weights became NaN or infinite.")
        return after, perf_counter() - began

    def predict(variables: Variables, epochs: int) -> tuple[int, float]:
        nights, began = [night.signal.excerpt(0, epochs)], perf_counter()
        engine.predict(dict.fromkeys(slots, Predict(variables, nights)), go_on)
        return len(learner.window.batches(nights, size)), perf_counter() - began

    with runtime.compiling("the model's initial weights"):
        first = learner.start(learner.init(0, config.train.initial_weights), np.ones((len(STAGES),) * 2), 0)
    states, _ = train([first] * len(slots), 1)
    states, one_s = train(states, 2)
    pause_s, steps = max(0, one_s - seconds[-1]), int(np.clip(_TIMED_S / seconds[-1], 1, _MOST_STEPS))
    [state, *_], many_s = train(states, 2 + steps)
    if jax.tree.all(jax.tree.map(np.array_equal, first.params, state.params)):
        raise TrainingError("the steps changed no weight.")
    predict(state.variables, 1)  # this compiles it
    count, staging_s = predict(state.variables, steps * size * max(1, learner.window.span // 2))
    return Speed(seconds[-1], max(seconds[-1], (many_s - pause_s) / steps), staging_s / count, pause_s, state)


def _save_and_restore(config: ConfigDict, state: State) -> float:
    """Uses the current folder if it can, because that is where runs go by default."""
    with _scratch(Path()) as folder:
        checkpoints = Checkpoints(Path(folder), plan_phases(config)[1], Learner.of(config).blank_state)
        began = perf_counter()
        checkpoints.save(state, [])
        if not checkpoints.resume():  # which has compared the checksum
            raise TrainingError("it did not read back as it was written.")
        return perf_counter() - began


def _forecast(
    config: ConfigDict, speeds: dict[int, Speed], placement: Placement, checkpoint_s: float
) -> dict[str, Any]:
    """The time if each phase stops as early as its schedule allows. Most go on for longer."""
    subjects, epochs, is_assumed = _size_of_data(config)
    cv, slots, steps = config.cv, placement.slots, 0
    seconds = dict.fromkeys(("steps_s", "feeding_s", "validation_s"), 0.0)
    people = [str(number) for number in range(subjects)]
    split = Splitter(cv.validation_subjects, 0).cross_validation(people, max(2, _folds(config)))[0]
    for phase in phases(config):
        own, speed = in_phase(config, phase), speeds[min(phase, 1)]
        window, size = Window.of(own), own.train.batch_size
        schedule = plan_phases(config, math.ceil(len(split.train) * epochs / (size * window.span)))[phase]
        validations = math.ceil(schedule.fewest_steps / schedule.validate_every) + 1
        validated = min(len(split.validation) * epochs, config.train.validation_epochs or math.inf)
        batches, turns = len(window.covering(int(validated))) / size, math.ceil(_folds(config) / slots)
        seconds["steps_s"] += turns * schedule.fewest_steps * speed.step_s
        seconds["feeding_s"] += turns * schedule.fewest_steps * (speed.fed_step_s - speed.step_s)
        seconds["validation_s"] += turns * validations * (batches * speed.batch_s + speed.pause_s)
        steps += schedule.fewest_steps
    # The others are saved in the background. The last folds each save two for each phase, and do not restore them.
    seconds["checkpoints_s"] = checkpoint_s * len(phases(config)) * slots
    return {
        "least_s": sum(seconds.values()),
        **seconds,
        "resident": _is_resident(config, placement),
        "least_steps_per_fold": steps,
        "folds": _folds(config),
        "folds_at_once": slots,
        "subjects": subjects,
        "epochs_per_subject": epochs,
        "size_is_assumed": is_assumed,
    }


def _folds(config: ConfigDict) -> int:
    if config.cv.splits:
        return len(read_folds(Path(config.cv.splits).expanduser()))
    return max(2, len(pooled_datasets(config.data))) if config.cv.by_dataset else int(config.cv.folds)


def _size_of_data(config: ConfigDict) -> tuple[int, int, bool]:
    """Returns the subjects, the epochs of each, and whether these are only assumed."""
    if (known := BENCHMARKS.get(config.data.layout)) and config.data.layout not in _NIGHTS:
        return known.subjects, known.epochs // known.subjects, False
    simulated, assumed = config.data.simulated, not config.data.simulated.subjects or bool(config.data.dir)
    if assumed:
        enough = 2 * (config.cv.folds + (config.cv.validation_subjects or 0))
        return _NIGHTS.get(config.data.layout, max(_ASSUMED_NIGHTS, enough)), _ASSUMED_HOURS * 3600 // EPOCH_S, True
    return simulated.subjects, round(simulated.hours * 3600 / EPOCH_S), False


def _peak_gb(device: jax.Device) -> float | None:
    """Of the device. On a CPU, it is that of the whole process."""
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("peak_bytes_in_use", 0) / 1e9 or None
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def _drivers() -> dict[str, str]:
    installed = {(each.name or "").replace("_", "-"): each for each in metadata.distributions()}
    return {name: each.version for name, each in sorted(installed.items()) if name.startswith(_DRIVERS)}
