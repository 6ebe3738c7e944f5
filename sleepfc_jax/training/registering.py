"""Turns the arguments of `register_model` into an entry of the catalogue."""

import dataclasses
import functools
import inspect
import re
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import flax.linen as nn
from ml_collections.config_dict import placeholder

from sleepfc_jax.catalog import CAFTLF, MODELS, REGISTERED, ModelSpec, Registration
from sleepfc_jax.config.checks import limit_of
from sleepfc_jax.errors import InputError
from sleepfc_jax.models import SleepFC
from sleepfc_jax.system.user_code import user_line

_NO_BASE = ModelSpec("", CAFTLF, extractor=(), recipe={})
_GIVEN = ("parent", "name", "labelled")
_KINDS = {"tuple|Tuple|Sequence|list|List": tuple, "bool": bool, "float": float, "int": int, "str": str}


def register(name: str, module: Any, base: str | None, functions: Mapping[str, Callable[..., Any] | None]) -> None:
    place = user_line((frame.f_code.co_filename, line) for frame, line in traceback.walk_stack(None))
    _check(place := place or "register_model", name, module, base, functions)
    # A partial function can be hashed, whatever it holds. Compiled code is looked up by that hash.
    own = Registration(place, base, module, **{part: f and functools.partial(f) for part, f in functions.items()})
    spec = dataclasses.replace(MODELS[base] if base else _NO_BASE, registration=own)
    if module:
        spec = _with_network(spec, module, place)
    if own.optimizer:  # the base's L2 term is part of its Adam
        spec = _with_training(spec, weight_decay=0.0)
    REGISTERED[name] = spec


def _check(place: str, name: object, module: object, base: object, functions: Mapping[str, object]) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"[\w-]+", name)):
        raise InputError(place, f"{name!r} is not a model's name", "Use only letters, digits, _ and -.")
    if name in MODELS:
        raise InputError(place, f"{name} is a built-in model", f'Choose another name, and give base="{name}".')
    if base is not None and base not in list(MODELS):
        raise InputError(place, f"the base {base!r} is not a built-in model", f"Choose from {', '.join(MODELS)}.")
    if module is None and base is None:
        raise InputError(place, f"{name} has no network", "Give a module, or a base whose network it keeps.")
    if module is not None and not (isinstance(module, type) and issubclass(module, nn.Module)):
        remedy = "Give a subclass of flax.linen.Module itself, as in `Net` and not `Net()`."
        raise InputError(place, "the module is not the class of a Flax Linen module", remedy)
    for part, function in functions.items():
        if function is not None and not callable(function):
            example = ", such as `lambda rate: optax.adamw(rate)`" * (part == "optimizer")
            raise InputError(place, f"the {part} is not a function", f"Give a function{example}.")


def _with_network(base: ModelSpec, module: type[nn.Module], place: str) -> ModelSpec:
    """The fields that a module inherits from one of ours have the base's values and limits."""
    fields = {field.name: field for field in dataclasses.fields(module) if field.init}
    of_base, sizes, limits = base.recipe.get("model", {}), {}, {}
    for name, field in ((name, field) for name, field in fields.items() if name not in _GIVEN):
        default = field.default_factory() if callable(field.default_factory) else field.default
        owner = next(each for each in module.__mro__ if name in inspect.get_annotations(each))
        is_ours = owner.__module__.startswith("sleepfc_jax.")
        if name in of_base and (is_ours or default is dataclasses.MISSING):
            default = of_base[name]
        if is_ours and (limit := limit_of(name, base.limits)):
            limits[name] = limit
        if default is dataclasses.MISSING:
            remedy = f"Give it one, as in `{name}: int = 8`, or give a base that has this field."
            raise InputError(place, f"the field {name!r} of {module.__name__} has no default", remedy)
        if _is_plain(default):  # a function or a dtype can't be stored, so it is part of the code
            sizes[name] = _typed(default, field.type)

    def build(*, labelled: int, **sizes: Any) -> nn.Module:
        return module(**sizes, **({"labelled": labelled} if "labelled" in fields else {}))

    spec = dataclasses.replace(
        base, module=build, recipe=base.recipe | {"model": sizes}, limits=limits, takes_channels=True
    )
    if issubclass(module, SleepFC):
        return spec if base.extractor else dataclasses.replace(spec, extractor=MODELS["sleepfc"].extractor)
    spec = dataclasses.replace(spec, labels=("last", "all", "neighbours"), is_large=False)
    spec = dataclasses.replace(spec, extractor=tuple(dict.fromkeys((*base.extractor, "extractor"))))
    return _with_training(spec, initial_weights="flax")


def _with_training(spec: ModelSpec, **fields: Any) -> ModelSpec:
    return dataclasses.replace(spec, recipe=spec.recipe | {"train": spec.recipe.get("train", {}) | fields})


def _is_plain(value: object) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))  # type: ignore[call-overload]
    return value is None or type(value) in (bool, int, float, str)


def _typed(default: Any, annotation: object) -> Any:
    """A config's field takes its type from its value, which says too little if it is None, or 0 for a float."""
    words = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    kind = next((kind for names, kind in _KINDS.items() if re.search(rf"\b({names})\b", words)), None)
    if default is None:
        return placeholder(kind) if kind else None
    if isinstance(default, list | tuple):
        return tuple(_typed(each, None) for each in default)
    return float(default) if kind is float and type(default) is int else default
