"""Checks the simulator against independent judges, and against the spectra of real nights.

YASA and GSSC learned from real nights, so where they disagree with the simulated stages, the simulator is probably
wrong.
"""

import numpy as np
from scipy.signal import welch

from benchmarks.harness.measuring import argument_parser, note, print_figures
from benchmarks.harness.peers import installed_peers
from benchmarks.harness.scored_nights import Scored, real_nights, simulated_nights
from sleepfc_jax.analysis.metrics import agreement, confusion_matrix
from sleepfc_jax.stages import N1, N2, N3, REM, STAGES, W

BANDS_HZ = ((0.5, 2), (2, 4), (4, 8), (8, 12), (12, 16), (16, 30))
_FEWEST_EPOCHS = 10


def above_n2(night: Scored, stage: int) -> np.ndarray:
    """Returns the stage's mean power in each band, in dB above the same night's N2. It is NaN with too few epochs."""
    if min(np.sum(night.stages == each) for each in (stage, N2)) < _FEWEST_EPOCHS:
        return np.full(len(BANDS_HZ), np.nan)
    hz, power = welch(night.epochs, night.rate_hz, nperseg=4 * night.rate_hz)
    decibels = 10 * np.log10([power[:, (low <= hz) & (hz < high)].mean(1) for low, high in BANDS_HZ]).T
    return decibels[night.stages == stage].mean(0) - decibels[night.stages == N2].mean(0)


def spectra(simulated: list[Scored], real: dict[str, Scored]) -> dict[str, object]:
    results: dict[str, object] = {"bands_hz": [f"{low}-{high}" for low, high in BANDS_HZ]}
    for stage in (W, N1, N3, REM):
        percentiles = np.nanpercentile([above_n2(night, stage) for night in simulated], (10, 50, 90), axis=0)
        rows = dict(zip(("simulated_p10", "simulated_median", "simulated_p90"), percentiles, strict=True))
        rows |= {name: above_n2(night, stage) for name, night in real.items()}
        results |= {
            f"{STAGES[stage]}_db_{name}": row.round(1).tolist() for name, row in rows.items() if np.isfinite(row).all()
        }
    return results


def verdicts(simulated: list[Scored]) -> dict[str, object]:
    """Returns each judge's kappa, and for each simulated stage the shares that it calls W, N1, N2, N3 and REM."""
    results: dict[str, object] = {}
    for name, judge in installed_peers().items():
        note(f"Asking {name}")
        matrix = np.sum([confusion_matrix(night.stages, judge(*night[:2])) for night in simulated], axis=0)
        shares = matrix / np.maximum(1, matrix.sum(1, keepdims=True))
        results |= {f"{name}_kappa": agreement(matrix)["kappa"], f"{name}_calls_n3_n2": shares[N3, N2]}
        results |= {f"{name}_on_{stage}": row.round(2).tolist() for stage, row in zip(STAGES, shares, strict=True)}
    return results


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--nights", type=int, default=24)
    parser.add_argument("--hours", type=float, default=4)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--real", nargs="*", default=["ucddb018", "dynamo"], help="the real nights to compare with (give none for none)"
    )
    parser.add_argument("--varied", action="store_true", help="simulate the starter's kind of people")
    args = parser.parse_args()
    real = {name: real_nights(name)[0] for name in args.real}
    simulated = simulated_nights(args.nights, hours=args.hours, seed=args.seed, varied=args.varied)
    print_figures(verdicts(simulated) | spectra(simulated, real), as_json=args.json)


if __name__ == "__main__":
    main()
