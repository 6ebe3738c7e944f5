"""What fine-tuning the starter gains from one night whose least confident fifth has been corrected."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from sklearn.metrics import cohen_kappa_score

import sleepfc_jax
from benchmarks.harness.measuring import UCD, argument_parser, note, print_figures
from sleepfc_jax.formats.stored.reviewed_file import Review, write_review
from sleepfc_jax.nights.night import recording_id
from sleepfc_jax.stages import stage_codes

_CORRECTED, _OTHER_PERSON = UCD / "ucddb018.edf", UCD.parent / "excerpts" / "dynamo.edf"


def kappa(model: sleepfc_jax.Model, path: Path, epochs: np.ndarray | slice = slice(None)) -> float:
    truth = sleepfc_jax.read_hypnogram(path.with_suffix(".txt"))
    return float(cohen_kappa_score(np.array(truth)[epochs], np.array(model.score(path).stages)[epochs]))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--uncorrected", type=int, default=2, help="the number of other nights in the folder")
    args = parser.parse_args()
    starter, figures = sleepfc_jax.load_model(), {}
    with tempfile.TemporaryDirectory() as folder:
        nights, scored = Path(folder, "nights"), Path(folder, "scored")
        nights.mkdir()
        for path in (*sorted(UCD.glob("*.edf"))[: args.uncorrected], _CORRECTED):
            night = starter.score(shutil.copy(path, nights))
            night.save(scored, formats=["csv", "json"])
        # The night's own scorer stands in for the reviewer.
        checked = night.confidence <= np.quantile(night.confidence, 0.2)
        stages = stage_codes(np.where(checked, sleepfc_jax.read_hypnogram(path.with_suffix(".txt")), night.stages))
        write_review(scored / f"{path.stem}.reviewed.csv", Review(stages, checked, recording_id=recording_id(path)))

        parts = {"corrected": (_CORRECTED, checked), "rest": (_CORRECTED, ~checked), "other_person": (_OTHER_PERSON,)}
        before = {name: kappa(starter, *part) for name, part in parts.items()}
        figures |= {f"{name}_before": value for name, value in before.items()}
        for seed in args.seeds:
            note(f"Seed {seed}")
            fields = {"data.dir": nights, "data.hypnogram_dir": scored, "train.init": "starter", "seed": seed}
            model = sleepfc_jax.fit(sleepfc_jax.load_config("custom", fields), Path(folder, f"fit-{seed}"))
            figures |= {f"{name}_gain_{seed}": kappa(model, *part) - before[name] for name, part in parts.items()}
    print_figures(figures, as_json=args.json)


if __name__ == "__main__":
    main()
