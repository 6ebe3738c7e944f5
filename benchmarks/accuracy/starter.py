"""A model's agreement with the scorers of real EEG, beside YASA's and GSSC's, and under changes to the recording."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from scipy.signal import lfilter, resample_poly

from benchmarks.harness.measuring import argument_parser, note, print_figures
from benchmarks.harness.peers import installed_peers
from benchmarks.harness.scored_nights import Scored, real_nights
from sleepfc_jax import load_model
from sleepfc_jax.analysis.metrics import agreement, confusion_matrix
from sleepfc_jax.stages import N1, REM, W, stage_codes

Stager = Callable[[Scored], tuple[np.ndarray, np.ndarray]]
"""Returns a night's stages, and the confidence in each, which is NaN if it is not known."""


def changed_recordings(night: Scored) -> dict[str, list[Scored]]:
    """Returns the same night as other equipment might have recorded it."""
    signal, rate_hz, stages = night
    seconds = np.arange(len(signal)) / rate_hz
    signals = {
        "inverted": -signal,
        "times_1000": 1000 * signal,
        **{f"hum_{hz}_hz": signal + signal.std() * np.sin(2 * np.pi * hz * seconds) for hz in (50, 60)},
        # These two tilt the spectrum by about 6 dB between slow waves and beta.
        "slower": lfilter([1, -0.6], [1, -0.8], signal),
        "faster": lfilter([1, -0.8], [1, -0.6], signal),
    }
    changed = {name: [Scored(each, rate_hz, stages)] for name, each in signals.items()}
    return changed | {"twice_the_rate": [Scored(resample_poly(signal, 2, 1), 2 * rate_hz, stages)]}


def unusual_nights(night: Scored) -> dict[str, list[Scored]]:
    """Returns recordings with an unusual mix of stages, cut from the night."""
    return {
        "half_hours": [night.of(slice(start, start + 60)) for start in range(0, len(night.stages) - 59, 60)],
        "without_rem": [night.of(night.stages != REM)],
    }


def with_sleep_onset_rem(night: Scored) -> Scored:
    """Reorders the epochs, so that the night goes from wake through a minute of N1 to REM, and then to other sleep."""
    wake, n1, rem = (np.flatnonzero(night.stages == stage) for stage in (W, N1, REM))
    return night.of(np.r_[wake[-40:], n1[:2], rem, np.flatnonzero(~np.isin(night.stages, (W, N1, REM)))])


def stager_of(model_file: Path | str) -> Stager:
    model = load_model(model_file)

    def stage(night: Scored) -> tuple[np.ndarray, np.ndarray]:
        scored = model.score(night.microvolts, rate_hz=night.rate_hz)
        return stage_codes(scored.stages), scored.confidence

    return stage


def measure(stager: Stager, nights: Sequence[Scored]) -> dict[str, object]:
    stages, confidence = map(np.concatenate, zip(*map(stager, nights), strict=True))
    truth = np.concatenate([night.stages for night in nights])
    metrics = agreement(confusion_matrix(truth, stages))
    results = {"accuracy": metrics["accuracy"]}
    if len(set(truth)) > 1:
        results |= {"kappa": metrics["kappa"], "f1": [each and round(each, 2) for each in metrics["f1"].values()]}
    if not np.isnan(confidence).all():
        results["confidence"] = float(np.nanmean(confidence))
    return results


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--model", default="starter")
    parser.add_argument("--sets", nargs="+", default=["ucddb018", "dynamo", "wake"])
    parser.add_argument("--peers", action="store_true", help="also measure YASA and GSSC, if they are installed")
    args = parser.parse_args()
    ours = stager_of(args.model)
    sets, results = {name: real_nights(name) for name in args.sets}, {}
    stagers: dict[str, Stager] = {"model": ours}
    for name, peer in installed_peers().items() if args.peers else ():
        stagers[name] = lambda night, peer=peer: (peer(*night[:2]), np.full(len(night.stages), np.nan))
    for who, stager in stagers.items():
        note(f"Scoring with {who}")
        for name, nights in sets.items():
            results |= {f"{name}_{who}_{key}": value for key, value in measure(stager, nights).items()}

    note("Changing ucddb018")
    (night,) = real_nights("ucddb018")
    for name, nights in (changed_recordings(night) | unusual_nights(night)).items():
        results[f"{name}_kappa"] = measure(ours, nights)["kappa"]
    for name in sorted(sets.keys() - {"wake"}):
        early = with_sleep_onset_rem(sets[name][0])
        results[f"{name}_early_rem_recall"] = float(np.mean(ours(early)[0][early.stages == REM] == REM))
    print_figures(results, as_json=args.json)


if __name__ == "__main__":
    main()
