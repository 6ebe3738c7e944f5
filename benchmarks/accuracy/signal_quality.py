"""What a model makes of a real night when part of it is not EEG, or when the amplifier has harmed it."""

import numpy as np
from scipy.signal import butter, lfilter, sosfiltfilt
from sklearn.metrics import cohen_kappa_score

from benchmarks.harness.measuring import UCD, argument_parser, note, print_figures
from benchmarks.harness.scored_nights import real_nights
from sleepfc_jax import load_model
from sleepfc_jax.stages import EPOCH_S, stage_codes


def faults(samples: int, rate_hz: int) -> dict[str, np.ndarray]:
    """What a loose or wrong electrode records, in µV."""
    rng, seconds = np.random.default_rng(0), np.arange(samples) / rate_hz
    noise = rng.normal(size=samples)
    beats = np.cumsum(rng.normal(0.9, 0.05, round(seconds[-1] * 1.3)))
    since = seconds - beats[np.searchsorted(beats, seconds + 0.3) - 1]
    waves = (0.15, -0.16, 0.025), (1, 0, 0.012), (-0.25, 0.035, 0.012), (0.3, 0.27, 0.05)  # P, R, S and T
    walk = lfilter([1], [1, -0.9995], noise)
    return {
        "shorted": 0.3 * noise,
        "white_noise": 20 * noise,
        "mains": 300 * np.sin(2 * np.pi * 50 * seconds) + 3 * noise,
        "floating": 300 * walk / walk.std(),
        "railing": np.clip(3000 * walk / walk.std(), -500, 500),
        "ecg": 1000 * sum(size * np.exp(-(((since - at) / width) ** 2) / 2) for size, at, width in waves) + 5 * noise,
        "calibration": 50 * np.sign(np.sin(2 * np.pi * 1.01 * seconds)),
        "breathing": 200 * np.sin(2 * np.pi * np.cumsum(0.25 + 0.03 * walk / walk.std()) / rate_hz) + noise,
    }


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--model", default="starter")
    args = parser.parse_args()
    model, [(eeg, rate_hz, truth)] = load_model(args.model), real_nights("ucddb018")

    def staged(signal: np.ndarray) -> np.ndarray:
        return stage_codes(model.score(signal, rate_hz=rate_hz).stages)

    def kappa(stages: np.ndarray, part: slice = slice(None)) -> float:
        return float(cohen_kappa_score(truth[part], stages[part]))

    clean, intact, figures = staged(eeg), slice(len(truth) * 2 // 5), {}
    others = faults(len(eeg), rate_hz)
    for name, fault in others.items():
        note(f"Replacing the last 60% with {name}")
        stages = staged(np.where(np.arange(len(eeg)) < intact.stop * EPOCH_S * rate_hz, eeg, fault))
        figures[f"{name}_unstaged"] = float(np.mean(stages[intact.stop :] < 0))
        figures[f"{name}_kappa_lost"] = kappa(clean, intact) - kappa(stages, intact)

    rng = np.random.default_rng(1)
    dropped = np.resize(np.repeat(rng.random(len(eeg) // 12) < 0.02, 12), len(eeg))
    sweat = sosfiltfilt(butter(4, 0.5, fs=rate_hz, output="sos"), rng.normal(size=len(eeg)))
    harmed = {
        "clean": eeg,
        "lost_packets_as_zeros": np.where(dropped, 0, eeg + 800),
        "lost_packets_as_nan": np.where(dropped, np.nan, eeg),
        "heartbeat": eeg + 0.06 * others["ecg"],
        "sweat": eeg + 150 / np.sqrt(2) * sweat / sweat.std(),
        "low_pass_20_hz": sosfiltfilt(butter(4, 20, fs=rate_hz, output="sos"), eeg),
    }
    figures |= {f"{name}_kappa": kappa(staged(signal)) for name, signal in harmed.items()}

    note("Looking for false alarms")
    files = [*sorted(UCD.glob("*.edf")), *sorted(UCD.parent.glob("excerpts/*.edf"))]
    flags = np.concatenate([model.score(path).flags for path in files])
    figures["real_epochs"] = len(flags)
    figures |= {f"real_{flag}": int(np.sum(flags == flag)) for flag in ("no_eeg", "flat", "artefact")}
    print_figures(figures, as_json=args.json)


if __name__ == "__main__":
    main()
