"""The exported model: one `.npz` file that holds plain arrays and a JSON description."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.files.archives import read_npz
from sleepfc_jax.formats.files.atomic import atomic_path
from sleepfc_jax.formats.stored.versions import check_version, upgrade_settings

FORMAT = "sleepfc-model"
VERSION = 5
REMEDY = "Give a model.npz from `sleepfc fit`, `train` or `export`."
STARTER = Path(__file__).parents[2] / "starter.npz"
FORMER_STARTERS = STARTER.with_name("former_starters")
"""These are kept so that runs which began from them can be resumed. Each is named by the hash that such a run has."""

_SECTIONS = ("architecture", "window", "preprocessing", "readout", "provenance")
_CONSTANTS = "graph/"
_DTYPES = (np.float32, np.int32, np.bool_)
_LONGEST_DESCRIPTION = 20_000_000


class StoredGraph(NamedTuple):
    """`evaluator/graph` checks it and runs it."""

    graph: Mapping[str, Any]
    constants: dict[str, NDArray[Any]]


@dataclass(frozen=True)
class ModelFile:
    architecture: dict[str, Any]
    window: dict[str, Any]
    preprocessing: dict[str, Any]
    readout: dict[str, Any]
    provenance: dict[str, Any]
    arrays: dict[str, NDArray[np.float32]]
    """The keys are paths, such as `params/pyramid/block_0/conv_0/kernel`."""
    version: int = VERSION
    graph: StoredGraph | None = None
    """Older versions have none, and nor has a network with an operation that a graph can't express."""
    registered: dict[str, Any] | None = None
    """For a user's model: its base, whether it has a network of its own, and hashes of its code."""
    inputs: str = ""
    """As in `data.inputs`."""

    @property
    def name(self) -> str:
        return str(self.architecture.get("name"))

    @property
    def has_own_network(self) -> bool:
        return bool(self.registered and self.registered.get("own_network"))

    @property
    def network(self) -> str:
        """The name of the model whose network this is. For a user's loss or optimiser, that is the base."""
        return str(self.registered.get("base")) if self.registered and not self.has_own_network else self.name

    @property
    def parameters(self) -> int:
        return sum(array.size for name, array in self.arrays.items() if name.startswith("params/"))

    @property
    def settings(self) -> dict[str, Any]:
        """The model's settings, arranged as the sections of a config."""
        sections = {"model": self.architecture, "window": self.window, "preprocessing": self.preprocessing}
        return sections | ({"data": {"inputs": self.inputs}} if self.inputs else {})

    @property
    def description(self) -> dict[str, Any]:
        sections = {name: getattr(self, name) for name in _SECTIONS}
        optional = {"inputs": self.inputs, "registered": self.registered, "graph": self.graph and self.graph.graph}
        return {"format": FORMAT, "version": self.version, **sections} | {k: v for k, v in optional.items() if v}


def locate_model(name: str | os.PathLike[str]) -> Path:
    """Returns the path of a model. The name `starter` means the model that comes with the package."""
    return STARTER if str(name) == "starter" else Path(name)


def write_model(path: Path, model: ModelFile) -> None:
    arrays: dict[str, Any] = {"description": np.array(json.dumps(model.description)), **model.arrays}
    arrays |= model.graph.constants if model.graph else {}
    with atomic_path(path) as draft, draft.open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_model(path: Path) -> ModelFile:
    arrays = read_npz(path, remedy=REMEDY)
    try:
        if (text := arrays.pop("description")).nbytes > 4 * _LONGEST_DESCRIPTION:  # NumPy's text is UTF-32
            raise ValueError("it is too long")
        description = json.loads(str(text))
        if description["format"] != FORMAT:
            raise KeyError(FORMAT)
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(path, "this .npz is not an exported model", REMEDY) from error
    check_version(path, description.get("version"), VERSION)
    sections = {name: description.get(name) for name in _SECTIONS}
    graph, registered = description.get("graph"), description.get("registered")
    has_sections = all(isinstance(section, dict) for section in (*sections.values(), graph or {}, registered or {}))
    if not (has_sections and isinstance(inputs := description.get("inputs", ""), str)):
        raise InputError(path, "the model's description is incomplete", REMEDY)
    constants = {name: arrays.pop(name) for name in list(arrays) if name.startswith(_CONSTANTS)}
    has_types = all(array.dtype in _DTYPES for array in (*arrays.values(), *constants.values()))
    if not (has_types and all(np.isfinite(array).all() for array in arrays.values())):
        raise InputError(path, "some of the model's parameters are not finite float32 numbers", REMEDY)
    stored = StoredGraph(graph, constants) if graph else None
    model = ModelFile(
        **sections, arrays=arrays, version=description["version"], graph=stored, registered=registered, inputs=inputs
    )
    upgrade_settings(model.settings, model.version)
    return model
