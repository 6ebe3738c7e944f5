"""Builds a checked config from `FILE_OR_NAME[:MODEL]` and `--config.a.b=value` overrides."""

import ast
import difflib
import os
import re
import runpy
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from ml_collections import ConfigDict

from sleepfc_jax.catalog import MODELS, REGISTERED, network_name
from sleepfc_jax.config.checks import check_config, check_fields
from sleepfc_jax.config.fields import flatten
from sleepfc_jax.config.pool import add_dataset, datasets_named, pooled_datasets
from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.recordings.inputs import Inputs
from sleepfc_jax.formats.stored.model_file import ModelFile, locate_model, read_model
from sleepfc_jax.formats.stored.versions import PROTOCOL_FIELDS
from sleepfc_jax.system.user_code import explaining_errors

T = TypeVar("T")

_PACKAGE = Path(__file__).parents[1]
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
_KINDS = {str: "text", int: "a whole number", float: "a number", bool: "true or false", tuple: "a list such as (1,2,3)"}


def load_config(spec: str, overrides: Mapping[str, Any] | None = None, *, model: str | None = None) -> ConfigDict:
    """Loads the config that `spec` names, applies the overrides and checks the result.

    An override is either a value or its text from the command line. `model` is used if `spec` names no model.
    """
    path, named = _split(spec)
    config = _from_file(path, named or model)
    if init := (overrides or {}).get("train.init", config.train.init):
        config = _fine_tuning_config(str(init), path, config, is_named=bool(named))
    # Only a folder adds a dataset, so a misspelt name with any other field is still refused.
    for dataset in datasets_named(name for name in overrides or {} if name.endswith(".dir")):
        if dataset not in pooled_datasets(config.data):
            add_dataset(config, dataset)
    for name, value in (overrides or {}).items():
        _override(config, name, value)
    check_config(config)
    return config


def _fine_tuning_config(init: str, path: Path, config: ConfigDict, *, is_named: bool) -> ConfigDict:
    """Returns a config for fine-tuning `init`, with that model's architecture, window and preprocessing.

    A user's own model is never replaced by that of `init`, because its loss or its optimiser would be lost.
    """
    file, name = read_model(locate_model(init)), config.model.name
    if is_named or name in REGISTERED:
        if network_name(name) != file.network:
            remedy = f"Leave out :{name}." if name in MODELS else f"Start from a model with the network of {name}."
            raise InputError(init, f"it is a {file.network} model, not {name}", remedy)
    else:
        config = _from_file(path, file.name if file.name in REGISTERED else file.network)
    check_fields(config.model.name, file.settings)
    config.update_from_flattened_dict(inherited_fields(file))
    return config


def inherited_fields(file: ModelFile) -> dict[str, Any]:
    """The fields that a run takes from the model that it fine-tunes."""
    fields = flatten(file.settings)
    if file.inputs:  # other nights may have other labels
        fields["data.inputs"] = ",".join(Inputs.parse(file.inputs).kinds)
    return {name: value for name, value in fields.items() if name not in {"model.name", *PROTOCOL_FIELDS}}


def run_name(spec: str) -> str:
    """Returns a folder name for the config, such as `isruc` or `isruc-sleepfc_lite`."""
    path, model = _split(spec)
    return f"{path.stem}-{model}" if model else path.stem


def find_file(name: str, shipped: Path, kind: str) -> Path:
    for path in (Path(name), shipped / f"{name}.py"):
        if path.is_file():
            return path
    names = ", ".join(sorted(path.stem for path in shipped.glob("*.py")))
    raise InputError(name, f"there is no such {kind}", f"Give a file, or one of {names}.")


def run_file(path: Path, use: Callable[[dict[str, Any]], T], remedy: str) -> T:
    """Runs the user's Python file, and returns the result of calling `use` on the names that it defines."""
    sys.path.append(folder := str(path.absolute().parent))  # as a script may, it can import the files beside it
    try:
        with explaining_errors(path, "this file", remedy):
            return use(runpy.run_path(str(path)))
    finally:
        sys.path.remove(folder)


def register_models(spec: str | None) -> None:
    """Runs a config file only for its calls of `register_model`."""
    if spec:
        _from_file(*_split(spec))


def _split(spec: str) -> tuple[Path, str | None]:
    name, model = match.groups() if (match := re.fullmatch(r"(.{2,}):([\w-]+)", spec)) else (spec, None)
    return find_file(name, SHIPPED, "config"), model


def _from_file(path: Path, model: str | None) -> ConfigDict:
    remedy = "It must define get_config(model), as the shipped configs do."
    config = run_file(path, lambda names: names["get_config"](*filter(None, [model])), remedy)
    if not isinstance(config, ConfigDict) or "model.name" not in flatten(config):
        raise InputError(path, "get_config did not return a config from default_config", remedy)
    return config


def _override(config: ConfigDict, name: str, value: object) -> None:
    fields, text = flatten(config), str(value)
    if name == "model.name":
        raise InputError("--config.model.name", "each model has its own defaults", f"Use --config CONFIG:{text}.")
    if name not in fields:
        close = difflib.get_close_matches(name, fields, 1) or [field for field in fields if field.endswith(f".{name}")]
        remedy = f"Did you mean --config.{close[0]}?" if close else "docs/reference.md lists the fields."
        raise InputError(f"--config.{name}", "there is no such field", remedy)
    section, _, field = name.rpartition(".")
    parent = config[section] if section else config
    kind = parent.get_type(field) if parent.get_type(field) in _KINDS else object  # a user's field may have no type
    try:
        if kind is str and not isinstance(value, str | os.PathLike):
            raise TypeError(text)
        parent[field] = _parse(text, kind)
    except (ValueError, SyntaxError, TypeError) as error:
        remedy = f"Give {_KINDS.get(kind, 'a Python literal')}."
        raise InputError(f"--config.{name}", f"{text!r} is not valid", remedy) from error


def _parse(text: str, kind: Any) -> Any:
    if kind is str:
        return text
    value = ast.literal_eval(text.capitalize() if text.isalpha() else text)
    if kind is tuple:
        return tuple(value) if isinstance(value, list | tuple) else (value,)
    if value is None or kind is object:
        return value
    if not (type(value) is kind or (type(value) is int and kind in (float, bool))):
        raise TypeError(text)
    return kind(value)
