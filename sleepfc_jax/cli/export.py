"""Export a fold's best checkpoint as a model file for scoring."""

import argparse
from pathlib import Path

from sleepfc_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("workdir", metavar="D", type=Path, help="a run's folder")
    parser.add_argument(
        "--fold", metavar="K", type=int, default=0, help="the fold to export, counted from 0 (default: 0)"
    )
    parser.add_argument(
        "--phase",
        type=int,
        choices=(0, 1, 2),
        help="the training phase to export (default: the last with a checkpoint)",
    )
    parser.add_argument("--out", metavar="M.npz", type=Path, required=True, help="the file to write")


def run(args: argparse.Namespace) -> int:
    from sleepfc_jax.formats.stored.model_file import read_model, write_model
    from sleepfc_jax.training.saving.export import from_checkpoint

    if args.out.exists():
        try:
            read_model(args.out)
        except InputError:
            raise InputError(args.out, "it exists, and is not a model", "Give --out a new file name.") from None
    write_model(args.out, from_checkpoint(args.workdir, fold=args.fold, phase=args.phase))
    print(f"Model: {args.out}")
    return 0
