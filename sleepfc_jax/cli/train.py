"""Cross-validate a model by subject."""

import argparse
from pathlib import Path

from sleepfc_jax.cli.options import (
    add_config,
    add_figures,
    add_hosts,
    add_init,
    add_workdir,
    joining_hosts,
    training_overrides,
)
from sleepfc_jax.errors import TrainingError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, default="demo")
    add_workdir(parser, "runs/NAME")
    add_init(parser)
    add_figures(parser)
    add_hosts(parser)


def run(args: argparse.Namespace) -> int:
    from sleepfc_jax import api
    from sleepfc_jax.cli.printing import print_metrics
    from sleepfc_jax.config.loading import run_name
    from sleepfc_jax.formats.stored.run_folder import RunFolder

    config = api.load_config(args.config, training_overrides(args))
    workdir = args.workdir or Path("runs", run_name(args.config))
    folder, status = RunFolder(workdir), 0
    with joining_hosts(args):
        try:
            api.train(config, workdir, folds=args.folds, figures=args.figures)
        except TrainingError:  # each fold's error has been logged
            status = 1
        result = api.load_run(workdir)
        if result.unfinished_folds or not folder.metrics.is_file():
            left = ",".join(map(str, result.unfinished_folds))
            print(f"{workdir} is incomplete. It gets its results when these folds have finished too: {left}")
        else:
            print_metrics(result.metrics)
            print(f"Report: {folder.report}")
    return status
