"""What the EOG and the chin EMG add on simulated people, for `sleepfc_lite` and for YASA."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from sklearn.metrics import cohen_kappa_score, f1_score

import sleepfc_jax
from benchmarks.harness.measuring import argument_parser, note, print_figures
from sleepfc_jax.simulator.cohort import write_cohort
from sleepfc_jax.stages import REM, stage_codes

KINDS = ("eeg", "eog", "emg")


def yasa_figures(folder: Path) -> dict[str, float]:
    import mne
    import yasa

    names = {"eeg": {}, "all": {"eog_name": "EOG E1-M2", "emg_name": "EMG chin"}}
    truth, staged = [], {name: [] for name in names}
    for path in sorted(folder.glob("*.edf")):
        raw = mne.io.read_raw_edf(path, preload=True, verbose="error")
        truth += list(stage_codes(path.with_suffix(".txt").read_text().split()))
        for name, others in names.items():
            with warnings.catch_warnings(action="ignore"):
                staged[name] += list(yasa.SleepStaging(raw, eeg_name="EEG C4-M1", **others).predict().as_int())
    figures = {
        f"yasa_{name}_rem_f1": f1_score(truth, own, labels=[REM], average="macro") for name, own in staged.items()
    }
    return figures | {f"yasa_{name}_kappa": cohen_kappa_score(truth, own) for name, own in staged.items()}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=1000, help="at most, in each phase")
    args, kappas = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        training, test, test_eeg = (Path(scratch, name) for name in ("training", "test", "test_eeg"))
        write_cohort(training, subjects=40, hours=4, seed=11, kinds=KINDS)
        write_cohort(test, subjects=20, hours=6, seed=12, kinds=KINDS)
        write_cohort(test_eeg, subjects=20, hours=6, seed=12)
        figures = yasa_figures(test)
        note(str(figures))

        def fitted(inputs: str, seed: int) -> sleepfc_jax.Model:
            settings = {"data.dir": training, "data.inputs": inputs, "train.seed": seed, "train.max_steps": args.steps}
            return sleepfc_jax.fit(sleepfc_jax.load_config("custom", settings), Path(scratch, f"{inputs}-{seed}"))

        def kappa(model: sleepfc_jax.Model, nights: Path) -> float:
            return sleepfc_jax.evaluate(model, sleepfc_jax.load_config("custom", {"data.dir": nights}))["kappa"]

        for seed in range(args.seeds):
            one, three = fitted("eeg", seed), fitted(",".join(KINDS), seed)
            kappas.append([kappa(one, test_eeg), kappa(three, test), kappa(three, test_eeg)])
            note(f"seed {seed}: {np.round(kappas[-1], 3)}")
    one, three, alone = np.transpose(kappas)
    figures |= {"eeg_kappa": one.mean(), "all_kappa": three.mean(), "all_on_eeg_alone_kappa": alone.mean()}
    figures |= {"gain_by_seed": np.round(three - one, 3).tolist(), "alone_by_seed": np.round(alone - one, 3).tolist()}
    print_figures(figures | {"data": "simulated"}, as_json=args.json)


if __name__ == "__main__":
    main()
