"""How often the check of labels against the signal warns, on simulated nights with sound and with spoilt labels."""

from collections import Counter
from fractions import Fraction

import numpy as np

from benchmarks.harness.measuring import argument_parser, note, print_figures
from sleepfc_jax.formats.hypnograms.options import DEFAULT_OPTIONS
from sleepfc_jax.formats.recordings.recording import from_array
from sleepfc_jax.scoring.label_check import check_night
from sleepfc_jax.simulator.cohort import simulate_night
from sleepfc_jax.stages import N1, N2, N3, REM, W

NIGHTS, SEED = 50, 2024
LABELS = {
    "sound": lambda stages: stages,
    "shifted": lambda stages: np.r_[stages[:1].repeat(10), stages[:-10]],
    "swapped": lambda stages: np.int8([REM, N1, N2, N3, W])[stages],
}

if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--hours", type=float, default=8)
    args, warned = parser.parse_args(), Counter()
    for subject in range(NIGHTS):
        note(f"night {subject + 1} of {NIGHTS}")
        signal, stages = simulate_night(SEED, subject, args.hours, 100)
        recording = from_array(signal, Fraction(100))
        for name, spoil in LABELS.items():
            warned[f"warnings_{name}"] += bool(check_night(spoil(stages), recording, DEFAULT_OPTIONS))
    print_figures({"nights": NIGHTS, **warned}, as_json=args.json)
