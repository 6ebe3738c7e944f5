"""Setting up the JAX process."""

import contextlib
import os
import socket
from pathlib import Path

import jax
from ml_collections import ConfigDict

from sleepfc_jax.catalog import find_model
from sleepfc_jax.errors import InputError
from sleepfc_jax.models.kernels import library
from sleepfc_jax.parallel import usable_cores

_MOST_CPU_DEVICES = 8
_FEWEST_THREADS = 4


def check_accelerator() -> None:
    """JAX falls back to the CPU when it can't use a GPU, and a cluster job would then waste its whole allocation."""
    if os.environ.get("SLEEPFC_REQUIRE_ACCELERATOR") == "1" and jax.default_backend() == "cpu":
        remedy = (
            "Install this package's cuda or tpu extra, and check the driver with nvidia-smi. "
            "To train on the CPU, set SLEEPFC_REQUIRE_ACCELERATOR=0."
        )
        raise InputError(socket.gethostname(), "JAX found no GPU or TPU", remedy)


def keep_compiled_code(cache: Path) -> None:
    """So that a resumed run, and each job of an array, compiles nothing again. A user's own setting is kept."""
    library.keep_in(cache / "kernels")
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(cache / "compiled"))


def split_cpu(config: ConfigDict) -> None:
    """Makes each core a device, since a small model's step can't keep two busy. A user's own count is kept.

    A large model is left on one device, because each fold that runs needs its own gigabytes.
    """
    if find_model(config.model.name).lighter:
        return
    # XLA starts a thread for each core or each device, whichever are more, and its sums round differently for each
    # count. A floor keeps a small machine's results the same when it is given more devices than it has cores.
    os.environ.setdefault("PJRT_NPROC", str(max(usable_cores(), _FEWEST_THREADS)))
    if "device_count" not in os.environ.get("XLA_FLAGS", "") and jax.config.values["jax_num_cpu_devices"] < 1:
        with contextlib.suppress(RuntimeError):  # JAX is in use already
            jax.config.update("jax_num_cpu_devices", min(usable_cores(), config.cv.folds, _MOST_CPU_DEVICES))
