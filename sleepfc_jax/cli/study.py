"""Run an ablation study or a parameter sweep, from the papers or from your own file."""

import argparse
from pathlib import Path

from sleepfc_jax.cli.options import add_config, add_hosts, add_hypnogram_options, add_workdir, joining_hosts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="a built-in study such as sleepfc_ablation, or a study file")
    add_config(parser, required=True)
    add_workdir(parser, "runs/CONFIG-STUDY")
    parser.add_argument("--list", action="store_true", help="list the study's runs without starting them")
    about = "train each variant with N values of train.seed, on the same folds, and give the mean and SD"
    parser.add_argument("--seeds", metavar="N", type=int, default=1, help=about)
    about = "add a row with another program's predictions, as `sleepfc compare` takes them; repeat the flag for several"
    parser.add_argument("--predictions", metavar="[NAME=]PATH", action="append", default=[], help=about)
    add_hypnogram_options(parser, "how to read a hypnogram of --predictions")
    add_hosts(parser)


def run(args: argparse.Namespace) -> int:
    from sleepfc_jax.cli.printing import print_table, publish_comparison
    from sleepfc_jax.config.loading import run_name
    from sleepfc_jax.studies.definition import load_study

    workdir = args.workdir or Path("runs", f"{run_name(args.config)}-{Path(args.name).stem}")
    study = load_study(args.name, args.config, args.overrides, workdir, args.seeds)
    if args.list:
        rows = [
            [
                run.name,
                ", ".join(f"{field}={value}" for field, value in run.changes.items()),
                run.state,
                run.workdir,
            ]
            for run in study.runs
        ]
        print_table(["Run", "Changes", "State", "Folder"], rows)
        return 0

    from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
    from sleepfc_jax.studies.comparing import compare, named_rows
    from sleepfc_jax.studies.running import check_predictions, plan_study, run_study
    from sleepfc_jax.system.interrupts import saving_on_interrupt
    from sleepfc_jax.training.sweep.hosts import this_host
    from sleepfc_jax.training.sweep.runtime import split_cpu

    others, options = named_rows(args.predictions), HypnogramOptions.of(args)
    table = study.with_rows(others)
    split_cpu(study.runs[0].config)
    with joining_hosts(args):
        plans = plan_study(study, folds=args.folds, host=this_host())
        check_predictions([path for paths in others.values() for path in paths], plans[study.runs[0].name], options)
        with saving_on_interrupt() as stop:
            failures = run_study(study, plans, stop)
        if left := [run.name for run in study.runs if not run.finished]:
            print(f"{workdir} is incomplete. The runs are compared when these have finished too: {', '.join(left)}")
            return 1 if failures else 0
        publish_comparison(compare(table, options), study.title, workdir)
        if study.features:
            from sleepfc_jax.studies.features import draw_features

            draw_features(plans[study.runs[0].name], study.features, workdir / "features.png")
    return 0
