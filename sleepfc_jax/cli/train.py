"""Cross-validate a model by subject."""

import argparse
from pathlib import Path

from sleepfc_jax.cli.hosts import add_hosts, this_host
from sleepfc_jax.cli.options import add_config, add_init, add_workdir, training_overrides


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, default="demo")
    add_workdir(parser, "runs/NAME")
    add_init(parser)
    add_hosts(parser)


def run(args: argparse.Namespace) -> int:
    from sleepfc_jax.config.loading import load_config, run_name

    config = load_config(args.config, training_overrides(args))
    workdir = args.workdir or Path("runs", run_name(args.config))

    from sleepfc_jax.cli.tables import print_metrics
    from sleepfc_jax.training.interrupts import saving_on_interrupt
    from sleepfc_jax.training.pooling import pool_folds
    from sleepfc_jax.training.run import plan_cross_validation
    from sleepfc_jax.training.runtime import split_cpu

    split_cpu(config)
    with this_host(args) as host:
        plan = plan_cross_validation(config, workdir, folds=args.folds, host=host)
        with saving_on_interrupt() as stop:
            failures = plan.train(stop)
        if metrics := pool_folds(plan.run):
            print_metrics(metrics)
            print(f"Report: {plan.run.report}")
        else:
            left = ",".join(str(number) for number, fold in enumerate(plan.run.folds()) if not fold.finished)
            print(f"{workdir} is incomplete. Results are pooled when these folds have finished too: {left}")
    return 1 if failures else 0
