"""XLA's real GPU and TPU compilers, run on a CPU from a description of the device. Linux only.

What they produce can't be run, but it reports its memory. The compilers run with no network, because the TPU library
would otherwise ask a cloud's metadata server about the machine.
"""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

import platformdirs

from benchmarks.harness.measuring import note

_GPU = """
platform_name: "CUDA"
device_description_str: "{name}"
dnn_version_info {{ major: 9 minor: 12 }}
gpu_device_info {{
  cuda_compute_capability {{ major: {major} minor: {minor} }}
  core_count: {cores} fpus_per_core: 64 clock_rate_ghz: {ghz}
  device_memory_size: {gb}000000000 memory_bandwidth: {gb_per_s}000000000 l2_cache_size: {l2}
  shared_memory_per_block: 49152 shared_memory_per_block_optin: {shared} shared_memory_per_core: {shared}
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: {threads}
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}
"""
_GPU_FIELDS = "name", "major", "minor", "cores", "ghz", "gb", "gb_per_s", "l2", "shared", "threads"
_GPUS = {
    # With this much memory the compiler never recomputes to make a program fit, so its figure is the program's own.
    "gpu": ("A100", 8, 0, 108, 1.41, 80, 2039, 40 << 20, 163 << 10, 2048),
    "t4": ("T4", 7, 5, 40, 1.59, 16, 320, 4 << 20, 64 << 10, 1024),
}


def describe(kind: str) -> object:
    """A device that can only be compiled for: `gpu` (an A100), `t4` or `tpu` (a v5e). Call it under `run_offline`."""
    if any(name != "lo" for _, name in socket.if_nameindex()):
        sys.exit("The compilers must run with no network. Start them through benchmarks/accelerators.py.")
    from jax.experimental.topologies import get_topology_desc

    if kind == "tpu":
        return get_topology_desc("v5e:2x2", "tpu").devices[0]
    text = _GPU.format_map(dict(zip(_GPU_FIELDS, _GPUS[kind], strict=True)))
    return get_topology_desc("", "cuda", target_config=text, topology="1x1x1").devices[0]


def run_offline(kind: str, arguments: Sequence[object]) -> str:
    """Runs Python with the device's compiler on its path and with no network, and returns its output."""
    unshare = ["unshare", "--net", *([] if os.geteuid() == 0 else ["--user", "--map-root-user"])]
    if not shutil.which("unshare") or subprocess.run([*unshare, "true"]).returncode:
        sys.exit("This needs `unshare` to take the network away from the compilers, and it doesn't work here.")
    plugins = fetch_plugins(kind)
    cuda = plugins / "nvidia" / "cu13"
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(plugins), os.environ.get("PYTHONPATH")])),
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "XLA_FLAGS": f"--xla_gpu_cuda_data_dir={cuda} {os.environ.get('XLA_FLAGS', '')}",
        "TPU_SKIP_MDS_QUERY": "1",
        "TPU_ACCELERATOR_TYPE": "v5litepod-4",
        "TPU_WORKER_HOSTNAMES": "localhost",
        "TPU_LOG_DIR": "disabled",
        "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
    }
    done = subprocess.run(
        [*unshare, sys.executable, *map(str, arguments)], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"Compiling for {kind} failed:\n{done.stderr[-6000:]}")
    return done.stdout


def fetch_plugins(kind: str) -> Path:
    """Installs the compiler that matches this JAX into the user's cache, once."""
    version = metadata.version("jaxlib")
    if kind == "tpu":
        packages = [line.partition(";")[0] for line in metadata.requires("jax") if line.startswith("libtpu")][:1]
    else:
        packages = [f"jax-cuda13-pjrt=={version}", f"jax-cuda13-plugin=={version}"]
        packages += ["nvidia-cuda-nvcc==13.*", "nvidia-nvvm==13.*"]  # for ptxas and libdevice
    folder = platformdirs.user_cache_path("sleepfc-jax") / "compilers" / packages[0].replace("==", "-").rstrip(".*")
    if not folder.is_dir():
        note(f"Fetching {', '.join(packages)} into {folder}")
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            draft = Path(scratch, "draft")
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", draft]
            subprocess.run([*pip, *packages], stdout=sys.stderr, check=True)
            draft.rename(folder)
    return folder
