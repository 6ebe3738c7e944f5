"""Setting up the JAX process."""

import contextlib
import logging
import os
import re
import socket
from collections.abc import Sequence
from pathlib import Path

import jax
from ml_collections import ConfigDict

from sleepfc_jax.catalog import find_model
from sleepfc_jax.errors import InputError
from sleepfc_jax.models.kernels import library
from sleepfc_jax.progress import usable_cores

_MOST_CPU_DEVICES = 8
_FEWEST_THREADS = 4
_WAIT_FOR_OTHERS_S = 20 * 86_400
"""A host that has finished its folds waits for the rest. JAX's five minutes would end them all."""

log = logging.getLogger(__name__)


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


def join_hosts(coordinator: str | None = None, processes: int | None = None, process_id: int | None = None) -> None:
    """Finds this process's place among the hosts. Under Slurm and on a TPU pod, JAX needs no arguments for that."""
    # JAX listens on every interface by default, which a coordinator on loopback has no use for.
    on_loopback = coordinator and re.fullmatch(r"(localhost|127[.\d]+|\[::1\]):\d+", coordinator)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            coordinator_bind_address=coordinator if on_loopback else None,
            shutdown_timeout_seconds=_WAIT_FOR_OTHERS_S,
        )
    except (ValueError, IndexError, RuntimeError) as error:
        remedy = "Outside Slurm and TPU pods, give --coordinator HOST:PORT, --processes and --process-id."
        raise InputError("--distributed", f"the hosts could not be found ({str(error).strip('.')})", remedy) from error
    log.info("Host %d of %d", jax.process_index() + 1, jax.process_count())


def own_share(folds: Sequence[int]) -> Sequence[int]:
    """Fixed by rank, because not every shared disk has locks that other hosts can see."""
    return folds[jax.process_index() :: jax.process_count()]
