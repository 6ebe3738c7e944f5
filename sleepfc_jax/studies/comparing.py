"""Compares the results of finished runs."""

from collections.abc import Mapping
from typing import Any

from sleepfc_jax.analysis.metrics import HEADLINE
from sleepfc_jax.analysis.run_metrics import agreement_of, grouped
from sleepfc_jax.analysis.significance import intervals, paired_tests
from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.stored.model_file import read_model
from sleepfc_jax.formats.stored.run_folder import RunFolder, read_predictions
from sleepfc_jax.system.progress import track


def comparable(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Returns whether two dataset records describe the same data, or different leads of the same labelled nights."""
    if first["fingerprint"] == second["fingerprint"]:
        return True
    if "label_fingerprint" not in first or first["label_fingerprint"] != second.get("label_fingerprint"):
        return False
    nights = list(zip(first["nights"], second["nights"], strict=True))
    changed = [(one, other) for one, other in nights if one["digest"] != other["digest"]]
    other_extra_leads = any(_extra_leads(one) != _extra_leads(other) for one, other in nights)
    return bool(changed or other_extra_leads) and all(one["channel"] != other["channel"] for one, other in changed)


def _extra_leads(night: Mapping[str, Any]) -> list[str]:
    return [lead["channel"] for lead in night.get("extra_leads", ())]


def compare_runs(runs: Mapping[str, RunFolder]) -> dict[str, Any]:
    first, *_ = runs.values()
    datasets = [run.read_record()["dataset"] for run in runs.values()]
    splits = first.read_splits()
    for run, dataset in zip(runs.values(), datasets, strict=True):
        if not comparable(dataset, datasets[0]):
            remedy = "Compare runs on the same nights and labels. Only the lead may differ."
            raise InputError(run.path, f"its data differs from that of {first.path}", remedy)
        if run.read_splits() != splits:
            raise InputError(
                run.path, f"its folds differ from those of {first.path}", "Use the same seed and `cv` fields."
            )
        if not run.predictions.is_file():
            raise InputError(run.path, "it is not a finished cross-validation", "Run `sleepfc train` to its end.")

    rows, folds = [], {}
    for name, run in track(runs.items(), "Comparing runs", len(runs)):
        nights = read_predictions(run.predictions)
        metrics, folds[name] = agreement_of(nights), grouped(nights, "fold")
        size = read_model(run.fold(0).model).parameters if run.fold(0).model.is_file() else None
        rows.append(
            {"name": name, "parameters": size, "intervals": intervals(grouped(nights, "subject"))}
            | {key: metrics[key] for key in (*HEADLINE, "f1")}
        )
    facts = {key: datasets[0][key] for key in ("simulated", "subjects", "epochs")}
    facts["warnings"] = list(dict.fromkeys(warning for each in datasets for warning in each.get("warnings", [])))
    return facts | {"folds": len(splits), "runs": rows, "tests": paired_tests(folds)}
