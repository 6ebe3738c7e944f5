"""Compares finished runs, and other programs' predictions for the same folds."""

import dataclasses
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sleepfc_jax.agree_sources import name_and_path
from sleepfc_jax.analysis.metrics import HEADLINE, agreement
from sleepfc_jax.analysis.published import published
from sleepfc_jax.analysis.run_metrics import agreement_of, grouped
from sleepfc_jax.analysis.significance import intervals, paired_tests
from sleepfc_jax.config.fields import fixed_settings, restore, training_seed
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.formats.stored.model_file import read_model
from sleepfc_jax.formats.stored.run_folder import Predictions, RunFolder
from sleepfc_jax.stages import STAGES
from sleepfc_jax.studies.predictions import check_same_epochs, of_other_program, of_run, truths
from sleepfc_jax.system.progress import track

Rows = Mapping[str, Sequence[Path]]
"""For each row of the table, a run's folder or another program's predictions for each seed."""

log = logging.getLogger(__name__)


def named_rows(sources: Sequence[str]) -> dict[str, list[Path]]:
    """Reads `[NAME=]PATH`. Paths that are given the same name are the seeds of one row."""
    given = list(map(name_and_path, sources))
    if len({path.resolve() for _, path in given}) < len(given):
        raise InputError("sleepfc compare", "it needs two or more different runs", "Name each run's folder once.")
    usual = [name or (path.stem if path.is_file() else path.resolve().name) for name, path in given]
    rows: dict[str, list[Path]] = {}
    for (name, path), short in zip(given, usual, strict=True):
        if not path.exists():
            raise InputError(path, "there is no such file or folder", "Give a run's folder, or predictions.")
        rows.setdefault(name or (short if usual.count(short) == 1 else str(path)), []).append(path)
    return rows


def comparable(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Returns whether two dataset records describe the same data, or different leads of the same labelled nights."""
    if first["fingerprint"] == second["fingerprint"]:
        return True
    if "label_fingerprint" not in first or first["label_fingerprint"] != second.get("label_fingerprint"):
        return False
    nights = list(zip(first["nights"], second["nights"], strict=True))
    changed = [(one, other) for one, other in nights if one["digest"] != other["digest"]]
    other_channels = any(
        (_extra_leads(one), one.get("other_inputs")) != (_extra_leads(other), other.get("other_inputs"))
        for one, other in nights
    )
    return bool(changed or other_channels) and all(one["channel"] != other["channel"] for one, other in changed)


def _extra_leads(night: Mapping[str, Any]) -> list[str]:
    return [lead["channel"] for lead in night.get("extra_leads", ())]


def compare(rows: Rows, options: HypnogramOptions) -> dict[str, Any]:
    """The first run gives the folds and the truth. Seeds are averaged first, so they never count as more people."""
    paths = [path for seeds in rows.values() for path in seeds]
    if not (runs := {path: run for path in paths if (run := RunFolder(path)).config.exists()}):
        cause = "none of these is a run's folder, which has the folds and the truth"
        raise InputError("sleepfc compare", cause, "Give one, or compare hypnograms with `sleepfc agree`.")
    datasets, first = [run.read_record()["dataset"] for run in runs.values()], next(iter(runs.values()))
    for run, dataset in zip(runs.values(), datasets, strict=True):
        if not comparable(dataset, datasets[0]):
            remedy = "Compare runs on the same nights and labels. Only the lead may differ."
            raise InputError(run.path, f"its data differs from that of {first.path}", remedy)
        if run.read_splits() != first.read_splits():
            remedy = "Use the same seed and `cv` fields. To vary only the training, set train.seed."
            raise InputError(run.path, f"its folds differ from those of {first.path}", remedy)

    staged, warnings = _on_shared_epochs(runs)
    tested = staged[first.path]
    for path in (path for path in paths if path not in runs):
        staged[path], own = of_other_program(path, first, tested, options)
        warnings += [f"in {path.name}, {warning}" for warning in own]
    warnings += [warning for name, seeds in rows.items() for warning in _not_seeds(name, list(map(runs.get, seeds)))]
    for warning in warnings:
        log.warning("%s", warning)
    table, folds = [], {}
    for name, seeds in track(rows.items(), "Comparing runs", len(rows)):
        nights = [staged[path] for path in seeds]
        table.append({"name": name} | _test_metrics(nights) | _about_runs([runs.get(path) for path in seeds]))
        folds[name] = [_over_seeds(own) for own in zip(*(grouped(each, "fold") for each in nights), strict=True)]
    return {
        "simulated": datasets[0]["simulated"],
        "subjects": len({night.subject for night in tested}),
        "epochs": sum(len(night.epochs) for night in tested),
        "warnings": list(dict.fromkeys([*warnings, *(w for each in datasets for w in each.get("warnings", []))])),
        "folds": len(first.read_splits()),
        "runs": table,
        "tests": paired_tests(folds),
    }


def _on_shared_epochs(runs: Mapping[Path, RunFolder]) -> tuple[dict[Path, list[Predictions]], list[str]]:
    """Each lead has its own epochs without EEG, and a protocol may keep those. Nothing else may differ."""
    read = {path: of_run(run) for path, run in runs.items()}
    staged, warnings = {path: own[0] for path, own in read.items()}, [each for own in read.values() for each in own[1]]
    own, first = {path: truths(nights) for path, nights in staged.items()}, next(iter(runs))
    shared, signals = set.intersection(*map(set, own.values())), {path: _signal(run) for path, run in runs.items()}
    for path, truth in own.items():
        found, tested = truth, own[first]
        if signals[path] != signals[first]:
            found, tested = ({place: each[place] for place in shared} for each in (found, tested))
        check_same_epochs(runs[path].predictions, found, tested, f"It must have the test epochs of {first}.")

    def only_shared(night: Predictions) -> Predictions:
        kept = np.array([(night.recording, epoch) in shared for epoch in night.epochs.tolist()])
        columns = {name: getattr(night, name)[kept] for name in ("epochs", "truth", "stages", "probabilities")}
        return dataclasses.replace(night, **columns)

    order = {night.recording: place for place, night in enumerate(staged[first])}
    for path, nights in staged.items():
        kept = (night for night in map(only_shared, nights) if night.epochs.size)
        staged[path] = sorted(kept, key=lambda night: order[night.recording])
    if left_out := len(set().union(*own.values()) - shared):
        warnings.append(f"{left_out:,} epochs have no EEG in some of the runs, and were left out of all")
    return staged, warnings


def _not_seeds(name: str, seeds: Sequence[RunFolder | None]) -> list[str]:
    """Warns if a row's SD would not be that between the seeds of one method."""
    configs = [restore(run.read_record()["config"]) for run in seeds if run]
    settings = [fixed_settings(config) for config in configs]
    fields = sorted({field for own in settings for field in own if len({repr(s.get(field)) for s in settings}) > 1})
    if 0 < len(configs) < len(seeds):
        cause = "only some of them are runs of sleepfc"
    elif others := [field for field in fields if field != "train.seed"]:
        cause = f"they differ in {listing(others, 3)}"
    elif len(set(map(training_seed, configs))) < len(configs):
        cause = "some have the same train.seed"
    else:
        return []
    return [f"the runs named {name} count as seeds of one method, but {cause}"]


def _signal(run: RunFolder) -> tuple[object, ...]:
    record = run.read_record()
    digests = [night["digest"] for night in record["dataset"]["nights"]]
    return digests, record["config"]["data"]["keep_non_eeg"], record["format_version"]


def _test_metrics(seeds: Sequence[Sequence[Predictions]]) -> dict[str, Any]:
    each = list(map(agreement_of, seeds))
    return _over_seeds(each) | {
        "seeds": len(seeds),
        "sd": _sd(each),
        "intervals": intervals(*(grouped(nights, "subject") for nights in seeds)),
    }


def _about_runs(seeds: Sequence[RunFolder | None]) -> dict[str, Any]:
    """Nothing of this is known of another program."""
    if len(runs := list(filter(None, seeds))) < len(seeds):
        return dict.fromkeys(("parameters", "validation", "validation_sd", "paper"))
    model = runs[0].fold(0).model
    confusions = [[fold.read_validation() for fold in run.folds()] for run in runs]
    validated = [agreement(np.array(own).sum(0)) for own in confusions] if all(map(all, confusions)) else []
    return {
        "parameters": read_model(model).parameters if model.is_file() else None,
        "validation": _over_seeds(validated) if validated else None,
        "validation_sd": _sd(validated),
        "paper": published(runs[0].read_record()),
    }


def _sd(seeds: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    return _over_seeds(seeds, lambda values: np.std(values, ddof=1)) if seeds[1:] else None


def _over_seeds(seeds: Sequence[Mapping[str, Any]], summary: Callable[[Any], Any] = np.mean) -> dict[str, Any]:
    def summarised(values: list[float | None]) -> float | None:
        return None if None in values else float(summary(values))

    f1 = {stage: summarised([each["f1"][stage] for each in seeds]) for stage in STAGES}
    return {name: summarised([each[name] for each in seeds]) for name in HEADLINE} | {"f1": f1}
