"""Tells the user that XLA is compiling."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import jax
from jaxlib.utils import absl_set_min_log_level

from sleepfc_jax.progress import Status, show

_FATAL_ONLY = 3


@contextmanager
def compiling(what: str) -> Iterator[None]:
    """Shows a progress line, and holds back XLA's "Very slow compile?" notice, which would cut into that line.

    XLA logs the notice as an error and has no flag for it. A real failure still arrives, as an exception.
    """
    usual_level = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1")  # JAX sets it to 1 unless the user has set it
    quiet = usual_level == "1" and jax.config.values["jax_logging_level"] in (None, "NOTSET")
    show(Status("Compiling", 0, None, f"{what}, which can take a few minutes"))
    if quiet:
        absl_set_min_log_level(_FATAL_ONLY)
    try:
        yield
    finally:
        if quiet:
            absl_set_min_log_level(int(usual_level))
        show(Status("Compiling", 1, 1, "finished"))
