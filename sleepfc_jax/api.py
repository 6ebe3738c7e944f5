"""The public functions for training and evaluating. The command line calls these too."""

import logging
import operator
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ml_collections import ConfigDict

from sleepfc_jax.catalog import BACKENDS, MODELS
from sleepfc_jax.config import loading
from sleepfc_jax.config.checks import check_config, check_fields
from sleepfc_jax.config.fields import flatten, restore
from sleepfc_jax.errors import InputError, TrainingError, explaining_missing_packages, require_path
from sleepfc_jax.formats import FIGURE_FORMATS
from sleepfc_jax.formats.hypnograms.hypnogram import Hypnogram
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram as read_file
from sleepfc_jax.formats.hypnograms.reader import read_sequence
from sleepfc_jax.formats.stored.model_file import read_model
from sleepfc_jax.formats.stored.run_folder import RunFolder
from sleepfc_jax.run_results import Run, gather_results
from sleepfc_jax.scoring.model import Model, model_files, open_model
from sleepfc_jax.stages import stage_names
from sleepfc_jax.system.progress import reporting

if TYPE_CHECKING:
    import pandas as pd

    from sleepfc_jax.data.arrays import FoldArrays
    from sleepfc_jax.training.exported import FlaxModel

PathLike = str | os.PathLike[str]

log = logging.getLogger(__name__)


def load_config(config: PathLike, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """Loads a config and checks it, as `--config` does on the command line.

    Args:
        config: The name of a config that comes with the package, such as "custom", or the path of a config file.
            Add ":MODEL" to choose a model, as in "isruc:sleepfc_lite".
        overrides: New values for some fields, by their dotted names. `docs/reference.md` lists the fields.

    Returns:
        The config. You can still change its fields before you pass it on.

    Example:
        >>> config = sleepfc_jax.load_config("custom", {"data.dir": "nights", "cv.folds": 3})
    """
    if not isinstance(overrides, Mapping | ConfigDict | None):
        raise InputError("overrides", "they are not a dictionary", 'Give one such as {"data.dir": "nights"}.')
    require_path("config", config)
    return loading.load_config(os.fspath(config), flatten(overrides or {}))


@explaining_missing_packages()
def register_model(
    name: str,
    module: type | None = None,
    *,
    base: str | None = None,
    loss: Callable[..., Any] | None = None,
    optimizer: Callable[..., Any] | None = None,
    augment: Callable[..., Any] | None = None,
) -> None:
    """Adds your own method as a model, which a config can then name. `docs/own-models.md` has examples.

    Registering a name again replaces that model.

    Args:
        name: The model's name, as in `load_config("isruc:NAME")`.
        module: The class of a Flax Linen module. Its `__call__(window, *, train)` maps (batch, epochs, 3000) to logits
            of shape (batch, labelled, heads, 5). A field called `labelled` is given the number of epochs to label.
            The other fields become `config.model.*`. The default is the network of `base`.
        base: A built-in model, whose window, preprocessing, training settings and augmentation become the defaults.
        loss: A function of the logits, the labels and the phase's 5 × 5 table of weights. It returns a loss for each
            epoch, as (batch, labelled). The default is weighted cross-entropy.
        optimizer: A function from the learning rate to an Optax optimiser. The default is that of `base`, or Adam.
        augment: A function from a random key and a batch of windows to a changed batch. It runs in the compiled step.

    Example:
        >>> import optax
        >>> sleepfc_jax.register_model("lite_adamw", base="sleepfc_lite", optimizer=optax.adamw)
    """
    from sleepfc_jax.training.registering import register

    register(name, module, base, {"loss": loss, "optimizer": optimizer, "augment": augment})


@explaining_missing_packages()
def train(
    config: ConfigDict | PathLike, workdir: PathLike, *, folds: Iterable[int] | None = None, figures: str | None = None
) -> Run:
    """Cross-validates a model by subject, as `sleepfc train` does.

    Interrupting it saves its progress. Calling it again with the same arguments resumes the run.

    Args:
        config: A config from `load_config` or `default_config`, or anything that `load_config` accepts.
        workdir: The folder for the run's checkpoints, models and results.
        folds: The folds to train, counted from 0. The default is all of them.
        figures: "svg" or "pdf", to also save each figure of the report in the folder `figures`.

    Returns:
        The run. It has results as soon as all its folds have finished.

    Raises:
        InputError: If the config, the data or the folder can't be used.
        TrainingError: If a fold diverged. The other folds are trained first.

    Example:
        >>> run = sleepfc_jax.train(config, "runs/cv")
        >>> kappa = run.metrics["kappa"]
    """
    config, folder, numbers = _checked(config), require_path("workdir", workdir), _fold_numbers(folds)
    _check_figures(figures)

    from sleepfc_jax.system.interrupts import saving_on_interrupt
    from sleepfc_jax.training.plan import plan_cross_validation
    from sleepfc_jax.training.sweep.hosts import this_host
    from sleepfc_jax.training.sweep.runtime import split_cpu

    with reporting():
        split_cpu(config)
        plan = plan_cross_validation(config, folder, folds=numbers, host=this_host())
        with saving_on_interrupt() as stop:
            failures = plan.train(stop)
        gather_results(plan.run, figures)
    if failures:
        raise TrainingError("\n".join(map(str, failures)))
    return load_run(folder)


def load_folds(config: ConfigDict | PathLike) -> "list[FoldArrays]":
    """Gives the very folds that `train` would use, as NumPy arrays, so that another program can take part.

    Args:
        config: As for `train`. Its model decides only the preprocessing.

    Returns:
        The folds. Each has the lists of nights `train`, `validation` and `test`. A night has its `recording` and its
        `subject`, and for each epoch its number in `epochs`, its `signal`, and its index in `STAGES` in `stages`.
        That index is -1 if the epoch is unscored.

    Example:
        >>> fold = sleepfc_jax.load_folds(config)[0]
        >>> signal, stages = fold.train[0].signal, fold.train[0].stages
    """
    from sleepfc_jax.data.arrays import fold_arrays

    with reporting():
        return fold_arrays(_checked(config))


@explaining_missing_packages()
def fit(config: ConfigDict | PathLike, workdir: PathLike) -> Model:
    """Trains one model for scoring new nights, as `sleepfc fit` does.

    It trains on all subjects except a few, which are used for validation. Interrupting it saves its progress.
    With `train.init`, it ends by logging how the new model compares with that one.

    Args:
        config: A config from `load_config` or `default_config`, or anything that `load_config` accepts.
        workdir: The folder for the checkpoints. The model is saved there as `model.npz`.

    Returns:
        The trained model.

    Raises:
        InputError: If the config, the data or the folder can't be used.
        TrainingError: If training diverged, or another process is still training in this folder.

    Example:
        >>> model = sleepfc_jax.fit(config, "runs/fit")
    """
    config, folder = _checked(config), require_path("workdir", workdir)

    from sleepfc_jax.system.interrupts import saving_on_interrupt
    from sleepfc_jax.training.fine_tuning import verdict
    from sleepfc_jax.training.plan import plan_fit

    with reporting():
        plan = plan_fit(config, folder)
        with saving_on_interrupt() as stop:
            failures = plan.train(stop)
    if not plan.run.model.is_file():
        raise TrainingError(str(failures[0]) if failures else f"{folder}: another process is training this model.")
    model = load_model(plan.run.model, backend="numpy" if read_model(plan.run.model).graph or not plan.code else "jax")
    if comparison := model._ensemble.networks[0].file.provenance.get("against_start"):
        with reporting():
            log.log(logging.WARNING if comparison["unchanged"] else logging.INFO, "%s", verdict(comparison))
    return model


def evaluate(
    model: Model | PathLike,
    config: ConfigDict | PathLike,
    out: PathLike | None = None,
    *,
    figures: str | None = None,
    backend: str | None = None,
) -> dict[str, Any]:
    """Compares a model's stages with the hypnograms of a dataset, as `sleepfc evaluate` does.

    Args:
        model: A model, or a path that `load_model` accepts.
        config: The config of the dataset. Only its `data` section is read.
        out: A folder for `metrics.json`, `predictions.csv` and `report.html`. By default nothing is written.
        figures: "svg" or "pdf", to also save each figure of the report in `out`/`figures`.
        backend: "numpy" or "jax", as for `load_model`. The default is a loaded model's own, and "numpy" for a path.

    Returns:
        The metrics, with the keys of `metrics.json`. Read "warnings" first: it names any nights that the model was
        trained on, and the metrics are too high for those.

    Example:
        >>> kappa = sleepfc_jax.evaluate(model, config)["kappa"]
    """
    from sleepfc_jax.scoring.evaluation import evaluate_model

    _check_figures(figures)
    config, folder = _checked(config), None if out is None else RunFolder(require_path("out", out))
    with reporting():
        if not isinstance(model, Model):
            model = load_model(model, backend=backend or "numpy")
        elif backend:
            model = load_model(*(network.path for network in model._ensemble.networks), backend=backend)
        return evaluate_model(model._ensemble, config.data, folder, figures)


@explaining_missing_packages()
def load_model(path: PathLike = "starter", *more: PathLike, backend: str = "numpy") -> Model:
    """Loads a trained model, or several models to be averaged.

    Args:
        path: A `model.npz` file, or the folder of a run, to load the models of all its folds. The default is
            the starter model, which was trained on simulated nights only.
        *more: More models or runs.
        backend: "numpy" or "jax". JAX uses a GPU or TPU if there is one, and the C++ kernels on a CPU. It must compile
            the model first, so it pays for the full-size SleepFC and not for the starter.

    Example:
        >>> starter = sleepfc_jax.load_model()
        >>> average = sleepfc_jax.load_model("runs/cv", "runs/fit/model.npz")
    """
    for each in (path, *more):
        require_path("load_model", each)
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise InputError("backend", f"{backend!r} is not known", f"Choose from {', '.join(BACKENDS)}.")
    if backend == "jax":
        from sleepfc_jax.training.exported import JaxBackend

        return open_model([path, *more], JaxBackend)
    model = open_model([path, *more])
    built_in = [network.file for network in model._ensemble.networks if not network.file.has_own_network]
    if large := [file.name for file in built_in if MODELS[file.network].is_large]:
        with reporting():
            log.info(
                "%s is slow in NumPy. To score or evaluate it much faster, even on a CPU, give --backend jax, "
                'or backend="jax" in Python.',
                large[0],
            )
    return model


def load_run(workdir: PathLike) -> Run:
    """Opens the folder of a cross-validation, finished or not.

    Args:
        workdir: The folder that `train` or `sleepfc train` wrote.

    Example:
        >>> run = sleepfc_jax.load_run("runs/cv")
    """
    folder = RunFolder(require_path("workdir", workdir))
    if folder.read_record()["command"] != "train":
        raise InputError(folder.path, "it holds a model from `fit`, not a cross-validation", "Open it with load_model.")
    return Run(folder.path.resolve())


@explaining_missing_packages()
def load_flax(path: PathLike = "starter") -> "FlaxModel":
    """Loads an exported model as a Flax module and its variables, to take gradients or to build on it.

    The module maps windows of shape (batch, epochs, 3000) to logits of shape (batch, labelled epochs, heads, 5). Cut
    the windows from a scored night's `signal`. The logits come before the readout, so they are not calibrated.

    Args:
        path: A `model.npz` file, the folder of `fit`, or "starter".

    Returns:
        The module, and a dictionary with its "params" and "batch_stats".

    Example:
        >>> module, variables = sleepfc_jax.load_flax("runs/fit/model.npz")
        >>> parts = sorted(variables["params"])
    """
    from sleepfc_jax.training.exported import as_flax

    file, *others = model_files(require_path("path", path))
    if others:
        raise InputError(path, "it holds a model for each fold", f"Name one of them, such as {file}.")
    return as_flax(file)


def read_hypnogram(
    path: PathLike, *, codes: str | None = None, epoch_seconds: float | None = None, stage_column: str | None = None
) -> list[str]:
    """Reads a scorer's stages from a file in any of the formats in `docs/reference.md`.

    To compare a hypnogram with a recording, pass its path to `Model.score`, which aligns the two by their times.

    Args:
        path: The hypnogram file.
        codes: What its numbers mean: "aasm", "rk", "ucddb", or a mapping such as "0=W,1=N1,2=N2,3=N3,5=REM".
        epoch_seconds: The length of its epochs, if it is not 30 s.
        stage_column: The column or the rater to read, if it has several.

    Returns:
        One stage for each 30 s epoch: "W", "N1", "N2", "N3", "REM", or "?" if the epoch is unscored. The list starts
        at time 0 of the file. If the file has only clock times, it starts at the first scored epoch.

    Example:
        >>> stages = sleepfc_jax.read_hypnogram("nights/a.txt")
    """
    options = HypnogramOptions(codes, epoch_seconds, stage_column)
    hypnogram = read_file(require_path("path", path), options)
    hypnogram.scale.require_five_stages(path)
    return stage_names(_with_warnings(hypnogram).stages)


def sleep_statistics(stages: Iterable[str | int], *, codes: str | None = None) -> dict[str, float | None]:
    """Computes total sleep time, sleep efficiency, latencies and the other statistics in `docs/reference.md`.

    Args:
        stages: One stage for each 30 s epoch, from lights-off to lights-on, as names or as numbers.
        codes: What the numbers mean, as for `read_hypnogram`.

    Returns:
        The statistics by name. A statistic is None if it is undefined, such as the REM latency of a night without REM.

    Example:
        >>> sleepfc_jax.sleep_statistics(["W", "W", "N1", "N2"])["sleep_efficiency"]
        0.5
    """
    from sleepfc_jax.analysis.sleep_statistics import sleep_statistics as compute

    hypnogram = _with_warnings(read_sequence("stages", stages, HypnogramOptions(codes)))
    return compute(hypnogram.stages, hypnogram.scale.classes)


def stats(
    nights: PathLike | Iterable[PathLike],
    out: PathLike | None = None,
    *,
    hypnogram_dir: PathLike | None = None,
    rater: str = "",
    nap_limit: float | None = None,
    statistics: Iterable[str] = (),
    figures: str | None = None,
    codes: str | None = None,
    epoch_seconds: float | None = None,
    stage_column: str | None = None,
    time_zone: str | None = None,
    hypnogram_shift: float | None = None,
) -> dict[str, "pd.DataFrame"]:
    """Computes sleep statistics by night and by group, and compares the groups, as `sleepfc stats` does.

    Args:
        nights: Hypnograms, folders of them, or a manifest.
        out: A folder for the tables and `report.html`. By default nothing is written.
        hypnogram_dir: Where the hypnograms are, if not beside the recordings.
        rater: Whose reviews to use, where a night has several.
        nap_limit: The minutes after which a latency test's trial ends without sleep. The default is 20 or 40.
        statistics: The names of those to plot and test. The default is the usual ones.
        figures: "svg" or "pdf", to also save each figure of the report in `out`/`figures`.
        codes: What the hypnograms' numbers mean: "aasm", "rk", or a mapping such as "0=W,1=N1,2=N2,3=N3,5=REM".
        epoch_seconds: The length of the hypnograms' epochs, if it is not 30 s.
        stage_column: The column or rater to read, if a hypnogram has several.
        time_zone: The zone of the recordings' clock, such as "Europe/Berlin", for hypnograms with times in UTC.
        hypnogram_shift: Seconds to add to the hypnograms' times. 0 confirms that they are right as they are.

    Returns:
        The data frames "nights", "groups", "comparisons" and "warnings". Read the last of them first.

    Example:
        >>> tables = sleepfc_jax.stats("nights")
        >>> minutes = tables["nights"]["total_sleep_min"]
    """
    from sleepfc_jax.report.cohort_report import CohortReport, check_folder
    from sleepfc_jax.stats_nights import read_cohort

    _check_figures(figures)
    if target := None if out is None else require_path("out", out):
        check_folder(target)
    options = HypnogramOptions(codes, epoch_seconds, stage_column, time_zone, hypnogram_shift)
    paths = [require_path("nights", each) for each in _listed(nights)]
    folder = None if hypnogram_dir is None else require_path("hypnogram_dir", hypnogram_dir)
    with reporting():
        read, _, warnings = read_cohort(paths, folder, options, str(rater or ""), nap_limit)
        report = CohortReport(read, _listed(statistics))
        if target:
            report.write(target, warnings, figures)
    return _frames(report.tables, warnings)


def agree(
    sources: Mapping[str, PathLike] | Iterable[PathLike],
    out: PathLike | None = None,
    *,
    reference: str | None = None,
    classes: int | None = None,
    automatic: Iterable[str] = (),
    figures: str | None = None,
    codes: str | None = None,
    epoch_seconds: float | None = None,
    stage_column: str | None = None,
    time_zone: str | None = None,
    hypnogram_shift: float | None = None,
) -> dict[str, "pd.DataFrame"]:
    """Measures the agreement between scorers, models or devices on the same nights, as `sleepfc agree` does.

    Args:
        sources: Two or more folders of hypnograms, manifests or files, by name. In a list, each has its folder's name.
        out: A folder for `agreement.json`, the consensus and `report.html`. By default nothing is written.
        reference: The source that differences are taken from. The default is the first person.
        classes: 5, 4, 3 or 2. The default is as many as every source has.
        automatic: The sources that are models or devices, if their files don't show it.
        figures: "svg" or "pdf", to also save each figure of the report in `out`/`figures`.
        codes: What the hypnograms' numbers mean: "aasm", "rk", or a mapping such as "0=W,1=N1,2=N2,3=N3,5=REM".
        epoch_seconds: The length of the hypnograms' epochs, if it is not 30 s.
        stage_column: The column or rater to read, if a hypnogram has several.
        time_zone: The zone of the recordings' clock, such as "Europe/Berlin", for hypnograms with times in UTC.
        hypnogram_shift: Seconds to add to the hypnograms' times. 0 confirms that they are right as they are.

    Returns:
        The data frames "pairs", "against_consensus", "verdicts", "nights", "statistics" and "warnings".

    Example:
        >>> tables = sleepfc_jax.agree({"first": "nights", "second": "nights"})
        >>> kappa = tables["pairs"]["kappa"]
    """
    from sleepfc_jax.agree_sources import named_sources, read_agreement
    from sleepfc_jax.report.agreement_report import AgreementReport, check_folder

    _check_figures(figures)
    if folder := None if out is None else require_path("out", out):
        check_folder(folder)
    options = HypnogramOptions(codes, epoch_seconds, stage_column, time_zone, hypnogram_shift)
    if isinstance(sources, Mapping):
        named = {str(name): require_path("sources", path) for name, path in sources.items()}
    else:
        named = named_sources(require_path("sources", each) for each in _listed(sources))
    with reporting():
        agreement, _, warnings = read_agreement(
            named, options, reference=reference, classes=classes, automatic=_listed(automatic), out=folder
        )
        report = AgreementReport(agreement, warnings)
        if folder:
            report.write(folder, figures)
    return _frames(report.tables, warnings)


def _listed(values: object) -> list[Any]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _frames(tables: Mapping[str, Sequence[Mapping[str, Any]]], warnings: Sequence[str]) -> dict[str, "pd.DataFrame"]:
    import pandas as pd

    frames = {name: pd.DataFrame(rows) for name, rows in tables.items()}
    return frames | {"warnings": pd.DataFrame({"warning": warnings})}


def _checked(config: ConfigDict | PathLike) -> ConfigDict:
    """Checks a config and returns a copy, so that the caller's later changes do not affect a run that has started."""
    if isinstance(config, str | os.PathLike):
        return load_config(config)
    if not isinstance(config, ConfigDict) or "model.name" not in flatten(config):
        raise InputError("config", "it is not a config", "Make one with load_config or default_config.")
    check_fields(config.model.name, config)
    copy = restore(config.to_dict())
    check_config(copy)
    return copy


def _check_figures(figures: object) -> None:
    if figures not in (None, *FIGURE_FORMATS):
        raise InputError("figures", f"{figures!r} is not a format", f"Choose from {', '.join(FIGURE_FORMATS)}.")


def _fold_numbers(folds: Iterable[int] | None) -> Sequence[int] | None:
    try:
        return None if folds is None else sorted(set(map(operator.index, folds)))
    except TypeError as error:
        raise InputError("folds", f"{folds!r} is not a list of fold numbers", "Give one such as [0, 3].") from error


def _with_warnings(hypnogram: Hypnogram) -> Hypnogram:
    for warning in hypnogram.warnings_without_recording:
        log.warning("%s: %s", hypnogram.path, warning)
    return hypnogram
