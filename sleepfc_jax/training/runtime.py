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
    """Stops a job that needs a GPU or TPU and has none. JAX would use the CPU, and waste the job's allocation."""
    if os.environ.get("SLEEPFC_REQUIRE_ACCELERATOR") == "1" and jax.default_backend() == "cpu":
        remedy = (
            "Install this package's cuda or tpu extra, and check the driver with nvidia-smi. "
            "To train on the CPU, set SLEEPFC_REQUIRE_ACCELERATOR=0."
        )
        raise InputError(socket.gethostname(), "JAX found no GPU or TPU", remedy)


def keep_compiled_code(cache: Path) -> None:
    """Caches compiled code, so that resumed runs and other jobs can reuse it. A user's own cache folder is kept."""
    library.keep_in(cache / "kernels")
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(cache / "compiled"))


def split_cpu(config: ConfigDict) -> None:
    """Makes each core a JAX device, because one small model can't keep two cores busy. A user's setting is kept.

    A large model is left on one device, because each running fold needs gigabytes of memory.
    """
    if find_model(config.model.name).lighter:
        return
    # XLA starts a thread for each core or each device, whichever are more, and its sums round differently for each
    # count. A minimum keeps a small machine's results the same when it is given more devices than it has cores.
    os.environ.setdefault("PJRT_NPROC", str(max(usable_cores(), _FEWEST_THREADS)))
    if "device_count" not in os.environ.get("XLA_FLAGS", "") and jax.config.values["jax_num_cpu_devices"] < 1:
        with contextlib.suppress(RuntimeError):  # JAX is in use already
            jax.config.update("jax_num_cpu_devices", min(usable_cores(), config.cv.folds, _MOST_CPU_DEVICES))
