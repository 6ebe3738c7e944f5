"""How well the full-size model learns, on 80 simulated people of 1.5 hours, with 8 for validation and 22 for test.

`start` takes 300 steps at L = 1, with each recipe and two seeds. `context` trains `sleepfc_plus` up to L = 10, and
compares it with itself at L = 1 and with `sleepfc_lite`. Both keep their runs in --workdir, and resume them.
"""

import dataclasses
import resource
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from sklearn.metrics import cohen_kappa_score

import sleepfc_jax
from benchmarks.harness.measuring import UCD, argument_parser, note, print_figures, run_python
from sleepfc_jax.data.dataset import dataset_for
from sleepfc_jax.evaluator.network import Network
from sleepfc_jax.formats.stored.model_file import read_model, write_model
from sleepfc_jax.formats.stored.run_folder import FoldFolder, RunFolder, read_predictions
from sleepfc_jax.training.exported import JaxBackend
from sleepfc_jax.training.saving.export import from_checkpoint

_PEOPLE = {"data.simulated.subjects": 110, "data.simulated.hours": 1.5, "cv.folds": 5, "cv.validation_subjects": 8}
_START = {
    "window.epochs": 1,
    "train.batch_size": 32,
    "train.phases": 1,
    "train.max_steps": 300,
    "train.validate_every": 250,  # the last row of the history then has the loss of the last 50 steps
    **{f"adaptation.{step}": 0 for step in ("spectrum", "clusters", "smoothing")},  # it would bring in context
}
_BUDGET = {"train.phase0.passes": 3, "train.phase1.passes": 4, "train.phase2.passes": 3, "train.validate_every": 171}
_LEVELS = 3


def train(model: str, fields: Mapping[str, object], workdir: Path) -> FoldFolder:
    """Trains fold 0, and adds the processor time that this took to the file `core_seconds`."""
    fold, flags = RunFolder(workdir).fold(0), [f"--config.{name}={value}" for name, value in (_PEOPLE | fields).items()]
    if not fold.finished:
        note(f"Training {workdir}")
        before = _children_s()
        try:
            run_python(
                ["-m", "sleepfc_jax", "train", f"--config=custom:{model}", *flags, "--folds=0", "--workdir", workdir]
            )
        finally:
            if workdir.is_dir():
                with (workdir / "core_seconds").open("a") as file:
                    print(_children_s() - before, file=file)
    return fold


def _children_s() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def tested(fold: FoldFolder) -> list[np.ndarray]:
    return [night.stages for night in read_predictions(fold.predictions)]


def kappa(truth: list[np.ndarray], stages: list[np.ndarray]) -> float:
    return float(cohen_kappa_score(np.concatenate(truth), np.concatenate(stages)))


def start(workdir: Path) -> dict[str, object]:
    figures: dict[str, object] = {}
    for model in ("sleepfc", "sleepfc_plus"):
        folds = [train(model, _START | {"seed": seed}, workdir / f"{model}-seed-{seed}") for seed in (0, 1)]
        losses = [(fold.read_history()[-1].train_loss or np.nan) / _LEVELS for fold in folds]
        kappas = [kappa([night.truth for night in read_predictions(fold.predictions)], tested(fold)) for fold in folds]
        for name, values in (("loss", losses), ("kappa", kappas)):
            figures[f"{model}_{name}"] = float(np.mean(values))
            figures[f"{model}_{name}_by_seed"] = np.round(values, 3).tolist()
    return figures


def in_the_minority(truth: np.ndarray) -> np.ndarray:
    """Marks each epoch whose stage is not the most common one among itself and the nine before it."""
    return np.array([stage != np.bincount(truth[max(0, i - 9) : i + 1]).argmax() for i, stage in enumerate(truth)])


def gain(truth: list[np.ndarray], ours: list[np.ndarray], theirs: list[np.ndarray]) -> str:
    """The difference in kappa, with a 95% interval from resampling the people."""

    def difference(people: np.ndarray) -> float:
        right, first, second = ([each[i] for i in people] for each in (truth, ours, theirs))
        return kappa(right, first) - kappa(right, second)

    draws = np.random.default_rng(0).integers(len(truth), size=(1000, len(truth)))
    low, high = np.percentile([difference(people) for people in draws], [2.5, 97.5])
    return f"{difference(np.arange(len(truth))):+.3f} ({low:+.3f} to {high:+.3f})"


def context(workdir: Path) -> dict[str, object]:
    run = RunFolder(workdir / "sleepfc_plus")
    plus, lite = train("sleepfc_plus", _BUDGET, run.path), train("sleepfc_lite", {}, workdir / "sleepfc_lite")
    models = {"plus": plus.model, "lite": lite.model} | {
        name: workdir / f"{name}.npz" for name in ("phase_0", "one_epoch")
    }
    write_model(models["phase_0"], from_checkpoint(run.path, fold=0, phase=0))
    final = read_model(plus.model)
    write_model(models["one_epoch"], dataclasses.replace(final, window=final.window | {"epochs": 1}))

    # The two recipes prepare a night in the same way.
    nights = dataset_for(sleepfc_jax.load_run(run.path).config).of(run.read_splits()[0]["test"])
    truth, stages = [night.truth for night in nights], {"plus_adapted": tested(plus), "lite_adapted": tested(lite)}
    for name, path in models.items():
        note(f"Staging the test people with {name}")
        network = Network(path) if name == "lite" else Network(path, JaxBackend)
        stages[name] = [network.logits(night.signal).sum(1).argmax(1) for night in nights]
        if name == "phase_0":
            stages["phase_0_adapted"] = [network.probabilities(night.signal).argmax(1) for night in nights]

    minority = np.concatenate([in_the_minority(each) for each in truth])
    figures: dict[str, object] = {"core_hours": float(np.loadtxt(run.path / "core_seconds").sum()) / 3600}
    figures["share_in_the_minority"] = float(minority.mean())
    for name, each in sorted(stages.items()):
        figures[f"{name}_kappa"] = kappa(truth, each)
        figures[f"{name}_minority_accuracy"] = float(np.mean((np.concatenate(each) == np.concatenate(truth))[minority]))
    for other in sorted(stages.keys() - {"plus", "plus_adapted"}):
        ours = stages["plus_adapted" if other.endswith("adapted") else "plus"]
        figures[f"gain_over_{other}"] = gain(truth, ours, stages[other])
    if (real := UCD / "ucddb018.edf").is_file():
        for name, backend in (("plus", "jax"), ("lite", "numpy")):
            night = sleepfc_jax.load_model(models[name], backend=backend).score(
                real, hypnogram=real.with_suffix(".txt")
            )
            figures[f"{name}_kappa_on_real_ucddb018"] = (night.agreement or {})["kappa"]
    return figures


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("part", choices=("start", "context"))
    parser.add_argument("--workdir", type=Path, default=Path("runs/learning"), help="(default: runs/learning)")
    args = parser.parse_args()
    figures = {"start": start, "context": context}[args.part](args.workdir)
    print_figures({"data": "simulated, unless a name says real", **figures}, as_json=args.json)


if __name__ == "__main__":
    main()
