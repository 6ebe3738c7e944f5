"""Compare finished runs, with confidence intervals and significance tests."""

import argparse
from pathlib import Path

from sleepfc_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs", metavar="RUN", type=Path, nargs="+", help="the folders of two or more runs; the first is the baseline"
    )
    parser.add_argument("--out", metavar="D", type=Path, required=True, help="a folder for the tables and the figure")


def run(args: argparse.Namespace) -> int:
    if len({path.resolve() for path in args.runs}) < max(2, len(args.runs)):
        raise InputError("sleepfc compare", "it needs two or more different runs", "Name each run's folder once.")
    from sleepfc_jax.cli.printing import publish_comparison

    by_name = {path.resolve().name: path for path in args.runs}
    runs = by_name if len(by_name) == len(args.runs) else {str(path): path for path in args.runs}
    publish_comparison(runs, "Comparison of runs", args.out)
    return 0
