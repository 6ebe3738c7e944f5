"""Whether each baseline learns: one fold of simulated people, and one of the real W and N3 epochs of UCD.

The networks have their full size. The training is far shorter than their papers', so the results are no ranking.
"""

import tempfile
from pathlib import Path

import sleepfc_jax
from benchmarks.harness.measuring import UCD, argument_parser, note, print_figures
from sleepfc_jax.analysis.run_metrics import agreement_of
from sleepfc_jax.data.windows import Window
from sleepfc_jax.formats.stored.run_folder import RunFolder, read_predictions
from sleepfc_jax.simulator.cohort import write_cohort

NAMES = ("attnsleep", "deepsleepnet", "tinysleepnet", "seqsleepnet", "sleeptransformer", "xsleepnet")
EPOCHS_PER_STEP = 40
SHORT = {
    "cv.folds": 3,
    "preprocessing.scaling": "iqr",  # UCD's files state no unit
    "preprocessing.highpass_hz": 0.3,
    "train.phases": 1,
    "train.phase0.epochs": 0,
    "train.warm_up": 20,
    "train.validate_every": 100,
    "train.validation_epochs": 400,
    "train.phase1.learning_rate": 5e-4,
    "train.phase1.passes": 0,
    "train.max_steps": 300,
}
OWN = {
    "attnsleep": {"train.max_steps": 600, "train.average": 0.99},
    "deepsleepnet": {"train.average": 0.99},
    "tinysleepnet": {"train.average": 0.99},
    "sleeptransformer": {"train.phase1.learning_rate": 1e-4},
}
"""With the settings above alone, the first three take too much wake for N3, and the last learns little."""


def tested(name: str, nights: Path, workdir: Path, seed: int) -> dict:
    config = sleepfc_jax.load_config(f"custom:{name}", SHORT | OWN.get(name, {}) | {"data.dir": nights})
    config.train.seed = seed
    config.window.epochs = min(config.window.epochs, 5)
    config.train.batch_size = EPOCHS_PER_STEP // Window(**config.window).span
    sleepfc_jax.train(config, workdir, folds=[0])
    return agreement_of(read_predictions(RunFolder(workdir).fold(0).predictions))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("models", nargs="*", default=NAMES)
    parser.add_argument("--seed", type=int, default=0, help="the seed of training; the folds stay the same")
    args, figures = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as scratch:
        write_cohort(people := Path(scratch, "people"), subjects=24, hours=1.5, seed=2)
        for name in args.models:
            recall = tested(name, UCD, Path(scratch, name, "ucd"), args.seed)["recall"]
            simulated = tested(name, people, Path(scratch, name, "simulated"), args.seed)
            own = {"simulated_kappa": simulated["kappa"], "ucd_recall_W": recall["W"], "ucd_recall_N3": recall["N3"]}
            note(f"{name}: {own}")
            figures |= {f"{name}_{key}": value for key, value in own.items()}
    print_figures(figures, as_json=args.json)


if __name__ == "__main__":
    main()
