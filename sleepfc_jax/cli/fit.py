"""Train one model for use, on all subjects but a few for validation."""

import argparse
from pathlib import Path

from sleepfc_jax.cli.options import add_config, add_init, add_workdir, training_overrides


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, default="demo")
    add_workdir(parser, "runs/NAME-fit")
    add_init(parser)


def run(args: argparse.Namespace) -> int:
    from sleepfc_jax.config.loading import load_config, run_name

    config = load_config(args.config, training_overrides(args))
    workdir = args.workdir or Path("runs", f"{run_name(args.config)}-fit")

    from sleepfc_jax.training.interrupts import saving_on_interrupt
    from sleepfc_jax.training.run import plan_fit

    plan = plan_fit(config, workdir)
    with saving_on_interrupt() as stop:
        plan.train(stop)
    if not plan.run.model.is_file():
        return 1
    print(f"Model: {plan.run.model}")
    return 0
