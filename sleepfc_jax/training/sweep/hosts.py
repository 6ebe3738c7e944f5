"""Several hosts that share the folds of one job."""

import importlib.util
import logging
import re
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import jax

from sleepfc_jax.errors import InputError
from sleepfc_jax.training.sweep.runtime import private

_LONGEST_WAIT_MS = 20 * 86_400_000

log = logging.getLogger(__name__)


class Host(NamedTuple):
    rank: int = 0
    hosts: int = 1

    def share(self, folds: Sequence[int]) -> Sequence[int]:
        """This host's folds. They are fixed by rank, because not every shared disk has locks that work across hosts."""
        return folds[self.rank :: self.hosts]

    def after(self, folds: int) -> "Host":
        """The host's place in the queue after `folds` folds have been dealt, so that a study keeps all hosts busy."""
        return self._replace(rank=(self.rank - folds) % self.hosts)


ALONE = Host()
_host = ContextVar("host", default=ALONE)


def this_host() -> Host:
    """This process's place, as `among_hosts` has found it."""
    return _host.get()


@contextmanager
def among_hosts(coordinator: str | None, processes: int | None, process_id: int | None) -> Iterator[None]:
    """Meets the other hosts, to learn this host's rank and its GPU. Under Slurm or on a TPU pod, pass None for all.

    JAX aborts a job whose hosts exit more than five minutes apart, and `shutdown_timeout_seconds` does not prevent it.
    Folds exchange no data, so the hosts disconnect at once, and each then works as a single process.
    """
    # JAX has no public way to learn a rank before its devices are set up.
    global_state = private("jax._src.distributed:global_state")
    if not all(hasattr(global_state, name) for name in ("process_id", "num_processes", "client")):
        remedy = "Start the same command on each host without these flags. The hosts will still share the folds."
        raise InputError("--distributed", f"it does not work with JAX {jax.__version__}", remedy)
    _connect(coordinator, processes, process_id)
    host = Host(global_state.process_id, global_state.num_processes)
    log.info("Host %d of %d", host.rank + 1, host.hosts)
    stays_connected = _may_be_tpu_pod()
    if stays_connected:
        # The hosts of a pod form one device mesh, and Orbax then needs the connection. They wait for each other.
        jax.local_devices()
    else:
        jax.distributed.shutdown()
        global_state.process_id, global_state.num_processes = ALONE
    token = _host.set(host)
    try:
        yield
    finally:
        _host.reset(token)
        if stays_connected and global_state.client:
            log.info("Waiting for the other hosts to finish")
            global_state.client.wait_at_barrier("sleepfc-finished", _LONGEST_WAIT_MS)


def _connect(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    # JAX listens on every interface by default, which a coordinator on loopback does not need.
    on_loopback = coordinator and re.fullmatch(r"(localhost|127[.\d]+|\[::1\]):\d+", coordinator)
    try:
        jax.distributed.initialize(
            coordinator, processes, process_id, coordinator_bind_address=coordinator if on_loopback else None
        )
    except (ValueError, IndexError, RuntimeError) as error:
        remedy = "Outside Slurm and TPU pods, give --coordinator HOST:PORT, --processes and --process-id."
        raise InputError("--distributed", f"the hosts could not be found ({str(error).strip('.')})", remedy) from error
    # JAX has installed a handler that swallows SIGTERM. This puts Python's back.
    signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM))


def _may_be_tpu_pod() -> bool:
    """Asking JAX would set up its devices, and that must not happen before the hosts disconnect."""
    return importlib.util.find_spec("libtpu") is not None and "tpu" in (jax.config.values["jax_platforms"] or "tpu")
