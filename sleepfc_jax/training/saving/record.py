"""A run's record (`config.json`), and the checks that a workdir holds this run and no other."""

import copy
import json
import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import jax
from ml_collections import ConfigDict

from sleepfc_jax.config.fields import fixed_settings, flatten, restore
from sleepfc_jax.config.pool import datasets_named
from sleepfc_jax.data.dataset import Dataset
from sleepfc_jax.data.folds import Split
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.files.atomic import write_json
from sleepfc_jax.formats.files.shared_disk import Lock, exists
from sleepfc_jax.formats.stored.run_folder import VERSION, FoldFolder, RunFolder
from sleepfc_jax.training.code_hashes import Code, changed_code
from sleepfc_jax.version import __version__

_PACKAGES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "scipy")


def check_workdir(run: RunFolder, command: str, config: ConfigDict, code: Code | None) -> dict[str, Any] | None:
    """Returns the record of the run to resume, or None if the workdir is free. Refuses a different run's folder."""
    if run.path.exists() and not run.path.is_dir():
        raise InputError(run.path, "it is a file", "Give a folder as --workdir.")
    occupants = run.existing_files()
    if not exists(run.config):
        if occupants:
            raise InputError(run.path, f"it holds {occupants[0].name} but no config.json", "Use another --workdir.")
        return None
    record = run.read_record()
    return _unless_replaceable(run, record, _other_settings(record, command, config, code))


def open_run(
    run: RunFolder,
    command: str,
    config: ConfigDict,
    code: Code | None,
    dataset: Dataset,
    splits: Sequence[Split],
    init: dict[str, Any] | None,
    compute: dict[str, Any] | None,
) -> dict[str, Any]:
    """Creates the run's folder or reopens it. `compute` says how this process will train, and is recorded."""
    run.path.mkdir(parents=True, exist_ok=True)
    with Lock(run.path).when_free():  # the jobs of an array start together
        record = check_workdir(run, command, config, code)
        if record is not None:
            conflict = _other_inputs(record, dataset.describe(), init) or _other_folds(run, record, config, splits)
            record = _unless_replaceable(run, record, conflict)
        stored = copy.deepcopy(record)
        if record is None:
            run.splits.unlink(missing_ok=True)
            record = _new_record(command, config) | {"init": init} | ({"registered": code} if code else {})
        record["dataset"] = dataset.record()  # an older release recorded less about the same data
        if compute and compute not in record.setdefault("compute", []):
            record["compute"].append(compute)
        if record != stored:
            write_json(run.config, record)
        if not exists(run.splits):
            write_json(run.splits, [split._asdict() for split in splits])
    return record


def check_not_replaced(run: RunFolder, record: dict[str, Any]) -> None:
    """Refuses to go on if another host has replaced this run. That can happen before anything has been saved."""
    now = run.read_record()
    other_settings = _other_settings(now, record["command"], restore(record["config"]), record.get("registered"))
    if other_settings or _other_inputs(now, record["dataset"], record["init"]):
        raise InputError(run.path, "another run has taken over this folder", "Give each run a --workdir of its own.")


def _other_settings(record: dict[str, Any], command: str, config: ConfigDict, code: Code | None) -> str | None:
    if record["command"] != command:
        return f"it holds a run of `sleepfc {record['command']}`"
    stored = restore(record["config"])
    if (datasets := datasets_named(flatten(stored))) != datasets_named(flatten(config)):
        return f"it holds a run with other datasets ({listing(datasets) or 'a single one'})"
    then, now = fixed_settings(stored), fixed_settings(config)
    names = ["model.name"] if then["model.name"] != now["model.name"] else sorted(then.keys() | now)
    values = {name: (then.get(name), now.get(name)) for name in names}
    if changes := [f"{name} was {old!r}, is {new!r}" for name, (old, new) in values.items() if old != new]:
        return f"it holds a run with another config ({listing(changes, 3)})"
    changed = changed_code(record.get("registered"), code)
    return changed and f"it holds a run of other code ({changed})"


def _other_inputs(record: dict[str, Any], dataset: dict[str, Any], init: dict[str, Any] | None) -> str | None:
    then, now = (list(each.get("datasets", ())) for each in (record["dataset"], dataset))
    if then != now:
        return f"it holds a run on the datasets {listing(then)}, and not on {listing(now)}"
    if record["dataset"]["fingerprint"] != dataset["fingerprint"]:
        return "it holds a run on other recordings or labels"
    return "it holds a run that started from another model" if record["init"] != init else None


def _other_folds(run: RunFolder, record: dict[str, Any], config: ConfigDict, splits: Sequence[Split]) -> str | None:
    """Folds that were drawn by an earlier release stay as they are. Given ones must be the same."""
    is_given = config.cv.splits or record["config"]["cv"].get("splits")
    differ = is_given and exists(run.splits) and run.read_splits() != [split._asdict() for split in splits]
    return "it holds a run with other folds" if differ else None


def _unless_replaceable(run: RunFolder, record: dict[str, Any], conflict: str | None) -> dict[str, Any] | None:
    """Returns None if a conflicting run may be replaced, because it has saved nothing and is not running."""
    if conflict is None:
        return record
    if run.has_progress or any(map(_is_being_trained, run.started_folds())):
        raise InputError(run.path, conflict, "Use another --workdir, or the original settings and code to resume.")
    return None


def _is_being_trained(fold: FoldFolder) -> bool:
    with Lock(fold.path).if_free() as is_free:
        return not is_free


def versions() -> dict[str, str]:
    ours = {"sleepfc-jax": __version__, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in _PACKAGES}


def _new_record(command: str, config: ConfigDict) -> dict[str, Any]:
    return {
        "format_version": VERSION,
        "command": command,
        "config": json.loads(json.dumps(config.to_dict())),
        "versions": versions(),
        "devices": [device.device_kind for device in jax.local_devices()],
    }
