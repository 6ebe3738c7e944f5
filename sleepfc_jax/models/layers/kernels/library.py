"""Compiles the kernels on first use, loads them into XLA, and calls them. Installing the package needs no compiler."""

import ctypes
import functools
import hashlib
import logging
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import platformdirs
from jaxtyping import Array

from sleepfc_jax.formats.files.atomic import atomic_path
from sleepfc_jax.formats.files.shared_disk import exists
from sleepfc_jax.models.layers import platform

_KERNELS = (
    "attention_forward",
    "attention_backward",
    "convolution_forward",
    "convolution_backward",
    "envelope_forward",
    "envelope_backward",
    "sums",
    "activation_forward",
    "activation_backward",
    "layer_norm_forward",
    "layer_norm_backward",
)
WIDEST_VECTOR = 16
_SPAN_STEPS = 256
"""Kernels cut each window into spans of at most this many steps. `calls.h` has the same number."""
_folder = platformdirs.user_cache_path("sleepfc-jax") / "kernels"
_failures: list[str] = []
_SOURCES = Path(__file__).parent
_FLAGS = ("-std=c++17", "-O2", "-ffp-contract=fast", "-fno-trapping-math", "-DNDEBUG")
_AS_A_LIBRARY = ("-shared", "-fPIC", "-fvisibility-inlines-hidden")
_FOR_THIS_PROCESSOR = (("-march=native", "-mprefer-vector-width=512"), ("-mcpu=native",), ())
"""For x86, for Arm, and for a compiler that knows neither. The first that the compiler accepts is used."""

log = logging.getLogger(__name__)


def keep_in(folder: Path) -> None:
    """Chooses where the kernels are built, if they have not been loaded yet."""
    global _folder
    _folder = folder


def usable() -> bool:
    """Whether the model that is being traced can use the kernels. The first call may compile them."""
    target = platform.target()
    is_wanted = target.platform == "cpu" and target.batch_mesh is None and "cpu_kernel" not in target.refused
    return is_wanted and _loaded() is not None


def why_not() -> str:
    return _failures[-1] if _failures else "SLEEPFC_KERNELS is 0"


def usable_for_channels(x: Array) -> bool:
    """For the kernels that need float32 channels in whole vectors."""
    return x.dtype == jnp.float32 and x.shape[-1] % WIDEST_VECTOR == 0 and usable()


def call(
    kernel: str, shapes: Sequence[tuple[int, ...]], *arrays: Array, setting: np.generic | int = 0
) -> Sequence[Array]:
    """Runs a kernel, which returns float32 arrays of these shapes. It may take one number as its last parameter."""
    results = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    return jax.ffi.ffi_call(f"{_loaded()}-{kernel}", results, vmap_method="sequential")(*arrays, setting=setting)


def span_sums_shape(x: Array, size: int | None = None, *, by_window: bool = True) -> tuple[int, int, int]:
    """The shape of a kernel's sums over x's steps. It needs a row for each span, and `[:, 0]` is the sum."""
    spans = -(-x.shape[1] // _SPAN_STEPS)
    return *((len(x), spans) if by_window else (1, len(x) * spans)), size or x.shape[2]


def register(library: Path) -> str:
    """Returns the prefix of its kernels' names."""
    symbols = ctypes.CDLL(str(library))
    for kernel in _KERNELS:
        jax.ffi.register_ffi_target(f"{library.stem}-{kernel}", jax.ffi.pycapsule(getattr(symbols, kernel)))
    return library.stem


@functools.cache
def _loaded() -> str | None:
    if os.environ.get("SLEEPFC_KERNELS") == "0":
        return None
    try:
        return register(build(_folder))
    except (BuildError, OSError) as error:
        _failures.append(str(error))
        log.warning(
            "the CPU kernels are not available (%s), so training will be slower. They need GCC or Clang (CXX names "
            "the compiler) and a writable cache. Set SLEEPFC_KERNELS=0 to go without them and without this warning",
            error,
        )
        return None


class BuildError(Exception):
    """Its message says why there are no kernels."""


def build(folder: Path, options: Sequence[str] | None = None) -> Path:
    """Returns the shared library in `folder`, and compiles it if it is not there. `options` choose the processor.

    Jobs that start together each compile a copy, and all use the first that is ready.
    """
    command, macros = _command(options)
    key = hashlib.sha256(f"{command} {macros} {metadata.version('jaxlib')}".encode())
    for source in sorted([*_SOURCES.glob("*.cc"), *_SOURCES.glob("*.h")]):
        key.update(source.read_bytes())
    library = folder / f"kernels-{key.hexdigest()[:20]}.so"
    if not exists(library):
        log.info("Compiling the CPU kernels. This is needed only once on this kind of machine.")
        # As one unit, the sources read XLA's large headers only once.
        unit = "".join(f'#include "{source.name}"\n' for source in sorted(_SOURCES.glob("*.cc")))
        includes = ["-I", str(_SOURCES), "-isystem", jax.ffi.include_dir()]
        with atomic_path(library, replace=False) as draft:
            _run([*command, *includes, *_AS_A_LIBRARY, "-o", str(draft), "-x", "c++", "-"], unit)
    return library


def _command(options: Sequence[str] | None) -> tuple[list[str], str]:
    """The compiler with its flags, and its predefined macros, which name its version and the processor's features."""
    installed = [name for name in ("c++", "g++", "clang++") if shutil.which(name)]
    compiler = _words(os.environ.get("CXX", "")) or installed[:1]
    if not compiler:
        raise BuildError("no C++ compiler was found")
    for choice in _FOR_THIS_PROCESSOR if options is None else [options]:
        command = [*compiler, *_FLAGS, *choice]
        try:
            return command, _run([*command, "-dM", "-E", "-x", "c++", "-"], "")
        except BuildError as error:
            failure = error
    raise failure


def _words(command: str) -> list[str]:
    """Splits as a shell does, but keeps the backslashes and spaces of a Windows path."""
    try:
        return [command] if shutil.which(command) else shlex.split(re.sub(r"\\(?! )", r"\\\\", command))
    except ValueError as error:
        raise BuildError(f"CXX is not a command: {error}") from error


def _run(command: Sequence[str], source: str) -> str:
    try:
        done = subprocess.run(command, input=source, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise BuildError(f"{command[0]} could not be run: {error.strerror}") from error
    if done.returncode:
        log.debug("%s", done.stderr)
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        raise BuildError(f"{command[0]} failed: {errors[0][:200] if errors else f'exit status {done.returncode}'}")
    return done.stdout
