"""A model's agreement with the scorers of the St. Vincent's / UCD nights, also with the signal changed."""

from pathlib import Path

import numpy as np
from measuring import UCD, argument_parser, print_figures
from scipy.signal import resample_poly

from sleepfc_jax import STAGES, load_model
from sleepfc_jax.formats.edf_recording import read_recording


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--model", default="starter")
    parser.add_argument(
        "--nights", type=Path, default=UCD, help="a folder with ucddb018.edf, ucddb018.txt and the others"
    )
    args = parser.parse_args()
    model, night = load_model(args.model), args.nights / "ucddb018.edf"

    def agreement(signal: np.ndarray, rate_hz: int = 128) -> dict:
        return model.score(signal, rate_hz=rate_hz, hypnogram=night.with_suffix(".txt")).agreement

    signal = read_recording(night).samples
    plain, seconds = agreement(signal), np.arange(len(signal)) / 128
    changed = {"inverted": agreement(-signal), "times_1000": agreement(1000 * signal)}
    changed["at_256_hz"] = agreement(resample_poly(signal, 2, 1), 256)
    changed |= {f"hum_{hz}_hz": agreement(signal + signal.std() * np.sin(2 * np.pi * hz * seconds)) for hz in (50, 60)}
    others = [path for path in sorted(args.nights.glob("*.edf")) if path != night]
    matrix = np.sum(
        [model.score(path, hypnogram=path.with_suffix(".txt")).agreement["confusion"] for path in others], 0
    )

    figures = {name: plain[name] for name in ("kappa", "accuracy", "confusion")}
    figures |= {f"f1_{stage}": value for stage, value in plain["f1"].items()}
    figures |= {f"kappa_{name}": each["kappa"] for name, each in changed.items()}
    figures |= {f"others_recall_{STAGES[i]}": matrix[i, i] / matrix[i].sum() for i in (0, 3)}
    print_figures(figures | {"others_confusion": matrix[[0, 3]].tolist()}, as_json=args.json)


if __name__ == "__main__":
    main()
