"""A pool is a config that lists several datasets, each as a section `data.datasets.NAME`."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from ml_collections import ConfigDict

from sleepfc_jax.config.defaults import dataset_fields
from sleepfc_jax.errors import InputError

_FIELD = re.compile(r"data\.datasets\.([^.]+)\.(.+)")


def add_dataset(config: ConfigDict, name: str, **fields: Any) -> None:
    """Adds a dataset to those that the config pools.

    Args:
        config: A config from `default_config` or `load_config`.
        name: The dataset's name in the results. Its subjects are called NAME/SUBJECT.
        **fields: Any fields of the `data` section except `cache_dir` and `simulated`.

    Example:
        >>> config = sleepfc_jax.default_config("sleepfc_lite")
        >>> add_dataset(config, "clinic", dir="nights", channel="C4-M1", extra_channels="all")
    """
    if not (isinstance(name, str) and re.fullmatch(r"[^\W_][\w-]*", name)) or hasattr(ConfigDict, name):
        raise InputError("data.datasets", f"{name!r} can't name a dataset", "Use another, of letters, digits, - and _.")
    if name in pooled_datasets(config.data):
        raise InputError("data.datasets", f"it has a dataset {name!r} already", "Give each dataset its own name.")
    section = ConfigDict(dataset_fields()).lock()
    for field, value in fields.items():
        try:
            section.update({field: value})
        except (AttributeError, KeyError, TypeError) as error:
            cause = f"{value!r} is not valid" if field in section else "there is no such field"
            raise InputError(f"data.datasets.{name}.{field}", cause, "docs/reference.md lists the fields.") from error
    datasets = ConfigDict(pooled_datasets(config.data) | {name: section})
    with config.data.unlocked():
        config.data.datasets = datasets
    datasets.lock()


def pooled_datasets(data: ConfigDict) -> dict[str, ConfigDict]:
    """Returns the sections of a pool's datasets in order of name, or none if the config has a single dataset."""
    return dict(sorted(data.get("datasets", {}).items()))


def datasets_named(fields: Iterable[str]) -> list[str]:
    """Returns the datasets that these dotted names belong to."""
    return sorted({match[1] for field in fields if (match := _FIELD.fullmatch(field))})


def unpooled(field: str) -> str:
    """Turns `data.datasets.NAME.unit` into `data.unit`, which has the same type, range and meaning."""
    return _FIELD.sub(r"data.\2", field)


@contextmanager
def naming_fields_of(dataset: str) -> Iterator[None]:
    """Makes an error name the fields of a pool's dataset, where it would name those of a single dataset."""
    try:
        yield
    except InputError as error:
        if not dataset:
            raise
        field = re.compile(rf"(?<![\w/\\-])data\.(?=({'|'.join(dataset_fields())})\b)")
        raise type(error)(*(field.sub(f"data.datasets.{dataset}.", text) for text in error.args)) from error
