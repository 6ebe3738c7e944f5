"""What each step of adapting to the night adds to a model's kappa, or to its accuracy on recordings of wake."""

import dataclasses
import tempfile
from pathlib import Path

from benchmarks.accuracy.starter import changed_recordings, measure, stager_of, unusual_nights
from benchmarks.harness.measuring import argument_parser, note, print_figures
from benchmarks.harness.scored_nights import real_nights, simulated_nights
from sleepfc_jax.formats.stored.model_file import locate_model, read_model, write_model

STEPS = ("spectrum", "clusters", "smoothing")


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--model", default="starter")
    parser.add_argument("--sets", nargs="+", default=["ucddb018", "dynamo", "wake"])
    args = parser.parse_args()
    file, (night,) = read_model(locate_model(args.model)), real_nights("ucddb018")
    changed = changed_recordings(night)
    sets = {name: real_nights(name) for name in args.sets} | {"tilted": changed["slower"] + changed["faster"]}
    sets |= unusual_nights(night) | {"simulated": simulated_nights(20, hours=4, seed=11)}

    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for count, label in enumerate(("none", *(f"and_{step}" for step in STEPS))):
            note(label)
            adaptation = file.readout["adaptation"] | dict.fromkeys(STEPS[count:], 0)
            path = Path(folder, f"{label}.npz")
            write_model(path, dataclasses.replace(file, readout=file.readout | {"adaptation": adaptation}))
            for name, nights in sets.items():
                metrics = measure(stager_of(path), nights)
                results[f"{label}_{name}"] = metrics.get("kappa", metrics["accuracy"])
    print_figures(results, as_json=args.json)


if __name__ == "__main__":
    main()
