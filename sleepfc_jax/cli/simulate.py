"""Write simulated nights as recordings and hypnograms."""

import argparse
from pathlib import Path

from sleepfc_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="D", type=Path, help="the folder for the files")
    parser.add_argument(
        "--subjects",
        metavar="N",
        type=int,
        default=10,
        help="the number of subjects, with one night each (default: 10)",
    )
    parser.add_argument("--hours", metavar="H", type=float, default=8, help="the length of a night (default: 8)")
    parser.add_argument("--seed", metavar="S", type=int, default=0, help="the random seed (default: 0)")
    parser.add_argument(
        "--inputs", metavar="KINDS", default="eeg", help="eeg,eog,emg adds the EOG and the chin EMG (default: eeg)"
    )
    parser.add_argument(
        "--layout",
        choices=("custom", "isruc", "sleep_edf", "shhs", "hmc", "ucddb"),
        default="custom",
        help="the dataset whose file layout to imitate (default: custom)",
    )


def run(args: argparse.Namespace) -> int:
    from sleepfc_jax.formats.recordings.inputs import KINDS
    from sleepfc_jax.simulator.cohort import write_cohort

    if not set(kinds := [kind.strip().lower() for kind in args.inputs.split(",")]) <= set(KINDS):
        raise InputError("--inputs", f"{args.inputs!r} is not a list of kinds", f"Choose from {','.join(KINDS)}.")
    write_cohort(args.folder, subjects=args.subjects, hours=args.hours, seed=args.seed, layout=args.layout, kinds=kinds)
    print(f"Wrote {args.subjects} simulated nights of {args.hours:g} hours to {args.folder}")
    return 0
