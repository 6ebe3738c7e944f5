"""Turns a device's lack of memory into one message with a remedy."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

import jax
from ml_collections import ConfigDict

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.run_folder import RunFolder

_OUT_OF_MEMORY = re.compile(r"RESOURCE_EXHAUSTED|out.of.memory|ALLOC_FAILED", re.IGNORECASE)
"""The ways in which XLA's allocators, its compilers and NVIDIA's libraries report a lack of memory."""

log = logging.getLogger(__name__)


@contextmanager
def explaining_lack_of_memory(config: ConfigDict, run: RunFolder, phase: int = 1) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not (platform := lacking_memory(error)):
            raise
        cause = f"the {platform.upper()} ran out of memory with batches of {config.train.batch_size}"
        raise InputError(run.path, cause, _remedy(config, run, platform, phase)) from error


def lacking_memory(error: Exception) -> str | None:
    """Returns the platform that ran out of memory, if that is what the error means."""
    if isinstance(error, MemoryError):
        return "cpu"
    from_jax = isinstance(error, jax.errors.JaxRuntimeError | ValueError)  # JAX raises ValueError from its fast path
    if not from_jax or isinstance(error, InputError) or not _OUT_OF_MEMORY.search(str(error)):
        return None
    log.debug("%s", error)
    return jax.default_backend()


def _remedy(config: ConfigDict, run: RunFolder, platform: str, phase: int) -> str:
    changes = []
    if config.train.batch_size > 1:
        changes.append(f"--config.train.{'' if phase else 'phase0.'}batch_size={config.train.batch_size // 2}")
    if platform != "cpu" and config.precision == "float32" and not config.full_precision:
        changes.append("--config.precision=bfloat16")
    change = " or ".join(changes) or "a smaller model or window"
    if run.has_progress:
        remedy = f"Free some memory and run the same command to resume, or use a new --workdir with {change}."
    else:
        remedy = f"Run it again with {change}. Nothing has been saved, so you can use the same --workdir."
    if platform == "gpu":
        remedy += " JAX takes 75% of a GPU's memory, and XLA_PYTHON_CLIENT_MEM_FRACTION=0.95 gives it more."
    return remedy
