"""Whether fine-tuning the starter beats training from scratch, with three of the St. Vincent's / UCD subjects."""

import json
import tempfile
from pathlib import Path

from benchmarks.harness.measuring import UCD, argument_parser, note, print_figures, run_python

_WHOLE_NIGHT = "ucddb018"
_ARMS = {"scratch": [], "tuned": ["--init=starter"], "frozen": ["--init=starter", "--freeze-pyramid"]}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--nights", type=Path, default=UCD, help="a folder of ucddbNNN.edf and ucddbNNN.txt")
    parser.add_argument("--steps", type=int, default=300, help="a cap on each phase (default: 300)")
    args = parser.parse_args()
    # Only one subject has all five stages, so the test is on W and N3, and the first three of the others are the lab.
    others = [path for path in sorted(args.nights.resolve().glob("*.edf")) if path.stem != _WHOLE_NIGHT]
    figures = {}
    with tempfile.TemporaryDirectory() as folder:

        def dataset(name: str, nights: list[Path]) -> list[str]:
            rows = (f"{path},{path.with_suffix('.txt')},{path.stem}\n" for path in nights)
            Path(folder, f"{name}.csv").write_text("recording,hypnogram,subject\n" + "".join(rows))
            return ["--config=custom", f"--config.data.dir={Path(folder, f'{name}.csv')}"]

        lab, unseen, models = dataset("lab", others[:3]), dataset("unseen", others[3:]), {"starter": "starter"}
        for arm, flags in _ARMS.items():
            note(arm)
            flags = [*flags, f"--config.train.max_steps={args.steps}", "--workdir", Path(folder, arm)]
            run_python(["-m", "sleepfc_jax", "fit", *lab, *flags])
            models[arm] = Path(folder, arm, "model.npz")
        for arm, model in models.items():
            run_python(["-m", "sleepfc_jax", "evaluate", "--model", model, *unseen, "--out", Path(folder, "out")])
            metrics = json.loads(Path(folder, "out", "metrics.json").read_text())
            figures |= {f"{arm}_kappa": metrics["kappa"]}
            figures |= {f"{arm}_recall_{stage}": metrics["recall"][stage] for stage in ("W", "N3")}
    print_figures(figures, as_json=args.json)


if __name__ == "__main__":
    main()
