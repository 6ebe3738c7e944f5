"""The results that the papers report. None of them has been reproduced with this code."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from sleepfc_jax.analysis.metrics import HEADLINE
from sleepfc_jax.catalog import MODELS
from sleepfc_jax.config.defaults import default_config
from sleepfc_jax.config.fields import flatten, restore
from sleepfc_jax.formats.recordings.channels import same_lead
from sleepfc_jax.formats.stored.versions import PROTOCOL_FIELDS


class _Benchmark(NamedTuple):
    subjects: int
    epochs: int
    leads: tuple[str, ...]
    """The dataset's names for the lead that the papers used."""


BENCHMARKS = {
    "sleep_edf_20": _Benchmark(20, 42_308, ("Fpz-Cz",)),
    "sleep_edf_78": _Benchmark(78, 195_479, ("Fpz-Cz",)),
    "isruc": _Benchmark(10, 8589, ("C4-A1",)),
    "shhs": _Benchmark(120, 39_771, ("EEG", "C4-A1")),
}
_SOURCES = {
    "sleepfc": "Li et al. 2024, which leaves out each night's first nine epochs",
    "sleepfcn": "Goshtasbi et al. 2022",
    "tsanet": "Fu et al. 2023",
    "mltcn": "Lv et al. 2022",
}
# Accuracy, macro F1 and kappa, by model, dataset and number of folds.
# MLTCN's results on Sleep-EDF-78 are left out, because that paper used a different set of 198,273 epochs.
_RESULTS = {
    ("sleepfc", "sleep_edf_20", 20): (0.868, 0.815, 0.818),
    ("sleepfc", "sleep_edf_78", 10): (0.842, 0.788, 0.781),
    ("sleepfc", "isruc", 10): (0.794, 0.778, 0.734),
    ("sleepfcn", "sleep_edf_20", 20): (0.848, 0.788, 0.79),
    ("sleepfcn", "shhs", 20): (0.813, 0.720, 0.74),
    ("tsanet", "sleep_edf_20", 20): (0.8664, 0.8041, 0.8158),
    ("tsanet", "sleep_edf_78", 10): (0.8166, 0.7415, 0.7442),
    ("tsanet", "sleep_edf_78", 20): (0.8221, 0.7357, 0.7507),
    ("mltcn", "sleep_edf_20", 20): (0.842, 0.771, 0.78),
}
_FOLDS = {"sleep_edf_20": 20, "sleep_edf_78": 10, "isruc": 10}
_TEN = "window.epochs=10"
_RAW_ONLY = f"model.spectral_hidden=0, {_TEN}"
# What SleepFC's authors measured themselves, by model, change from its recipe, and dataset. The rows that their table
# quotes from other papers are left out, because those have other protocols.
_TABLE_IV = {
    ("attnsleep", _TEN, "sleep_edf_20"): (0.855, 0.808, 0.801),
    ("attnsleep", _TEN, "sleep_edf_78"): (0.829, 0.781, 0.765),
    ("attnsleep", _TEN, "isruc"): (0.739, 0.712, 0.663),
    ("deepsleepnet", _TEN, "sleep_edf_20"): (0.791, 0.729, 0.713),
    ("deepsleepnet", _TEN, "sleep_edf_78"): (0.760, 0.667, 0.664),
    ("deepsleepnet", _TEN, "isruc"): (0.628, 0.610, 0.541),
    ("tinysleepnet", _TEN, "sleep_edf_20"): (0.827, 0.773, 0.762),
    ("tinysleepnet", _TEN, "sleep_edf_78"): (0.819, 0.763, 0.751),
    ("seqsleepnet", "", "isruc"): (0.740, 0.714, 0.664),
    ("seqsleepnet", _TEN, "isruc"): (0.757, 0.733, 0.687),
    ("sleeptransformer", _TEN, "sleep_edf_78"): (0.787, 0.695, 0.700),
    ("xsleepnet", _TEN, "sleep_edf_20"): (0.849, 0.794, 0.794),
    ("xsleepnet", _TEN, "sleep_edf_78"): (0.827, 0.768, 0.762),
    ("xsleepnet", _TEN, "isruc"): (0.710, 0.695, 0.631),
    ("xsleepnet", _RAW_ONLY, "sleep_edf_20"): (0.839, 0.797, 0.781),
    ("xsleepnet", _RAW_ONLY, "sleep_edf_78"): (0.796, 0.743, 0.723),
    ("xsleepnet", _RAW_ONLY, "isruc"): (0.704, 0.684, 0.621),
    ("sleepfcn", _TEN, "sleep_edf_20"): (0.842, 0.804, 0.788),
    ("tsanet", _TEN, "sleep_edf_78"): (0.804, 0.752, 0.732),
}
_MODEL_FIELDS = (
    *("model.", "window.", "preprocessing.", "fusion", "heads", "decoder", "hmm_length", "adaptation."),
    *("train.phases", "train.phase0.epochs", "train.mu", "data.extra_channels", "data.inputs"),
    *("train.average", "train.random_", "train.warm_up", "train.extractor_rate", "train.gradient_blending"),
    "train.statistics_without_dropout",
)
"""If any of these fields differs from the recipe, the run is a variant and is not the paper's model."""
# `as_one_epoch` has an effect only if `window.epochs` differs from the recipe, which is checked anyway.
_IGNORED_FIELDS = PROTOCOL_FIELDS | {"model.as_one_epoch", "adaptation.transitions"}


def published(record: Mapping[str, Any]) -> dict[str, Any] | None:
    """Returns the paper's results if the run has the paper's model, epochs, lead and number of folds.

    For any other run it returns None, because the comparison would mislead. `record` is the run's `config.json`.
    """
    config, dataset = restore(record["config"]), record["dataset"]
    model, layout, folds = config.model.name, config.data.layout, config.cv.folds
    if dataset["simulated"] or config.train.init or config.cv.splits or layout not in BENCHMARKS or model not in MODELS:
        return None
    ours, recipe, benchmark = flatten(config), flatten(default_config(model)), BENCHMARKS[layout]
    same_leads = all(any(same_lead(night["channel"], lead) for lead in benchmark.leads) for night in dataset["nights"])
    if not (same_leads and dataset["epochs"] == benchmark.epochs):
        return None
    fields = sorted(name for name in ours.keys() - _IGNORED_FIELDS if name.startswith(_MODEL_FIELDS))
    change = ", ".join(f"{name}={ours[name]}" for name in fields if ours[name] != recipe[name])
    if not change and (results := _RESULTS.get((model, layout, folds))):
        return dict(zip(HEADLINE, results, strict=True)) | {"source": _SOURCES[model]}
    if (results := _TABLE_IV.get((model, change, layout))) and folds == _FOLDS[layout]:
        return dict(zip(HEADLINE, results, strict=True)) | {"source": "Li et al. 2024, Table IV"}
    return None
