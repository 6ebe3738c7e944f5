"""Train one model for scoring new nights, on all subjects except a few that are used for validation."""

import argparse
from pathlib import Path

from sleepfc_jax.cli.options import add_config, add_init, add_workdir, training_overrides


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, default="demo")
    add_workdir(parser, "runs/NAME-fit")
    add_init(parser)


def run(args: argparse.Namespace) -> int:
    from sleepfc_jax import api
    from sleepfc_jax.config.loading import run_name
    from sleepfc_jax.formats.stored.run_folder import RunFolder

    config = api.load_config(args.config, training_overrides(args))
    workdir = args.workdir or Path("runs", f"{run_name(args.config)}-fit")
    api.fit(config, workdir)
    print(f"Model: {RunFolder(workdir).model}")
    return 0
