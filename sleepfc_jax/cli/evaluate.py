"""Measure the accuracy of an exported model on a labelled dataset."""

import argparse
from pathlib import Path

from sleepfc_jax.cli.options import add_backend, add_config, add_figures


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model", metavar="M.npz", type=Path, required=True, help="a model file, a run's folder, or `starter`"
    )
    add_config(parser, required=True)
    parser.add_argument("--out", metavar="D", type=Path, required=True, help="a folder for the results")
    add_figures(parser)
    add_backend(parser)


def run(args: argparse.Namespace) -> int:
    from sleepfc_jax import api
    from sleepfc_jax.cli.printing import print_metrics
    from sleepfc_jax.formats.stored.run_folder import RunFolder

    config = api.load_config(args.config, args.overrides)
    print_metrics(api.evaluate(args.model, config, args.out, figures=args.figures, backend=args.backend))
    print(f"Report: {RunFolder(args.out).report}")
    return 0
