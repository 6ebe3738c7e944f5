"""Compute sleep statistics from hypnograms, by night and by group."""

import argparse
from pathlib import Path

from sleepfc_jax.cli.options import add_figures, add_hypnogram_options
from sleepfc_jax.errors import listing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = "hypnograms, folders of them, or a manifest with each night's subject, group, lights_off and lights_on"
    add("nights", metavar="HYPNOGRAM_OR_DIR_OR_MANIFEST", type=Path, nargs="+", help=about)
    add("--out", metavar="D", type=Path, required=True, help="a folder for nights.csv, groups.csv and report.html")
    add("--hypnogram-dir", metavar="D", type=Path, help="where the hypnograms are, if not beside the recordings")
    add_figures(parser)
    add_hypnogram_options(parser)


def run(args: argparse.Namespace) -> int:
    from sleepfc_jax.cohorts import read_cohort
    from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
    from sleepfc_jax.report.cohort_report import check_folder, write_cohort_files

    check_folder(args.out)
    nights, failed, warnings = read_cohort(args.nights, args.hypnogram_dir, HypnogramOptions.of(args))
    left_out = [f"these nights could not be read, and were left out: {listing(failed, 30)}"] if failed else []
    write_cohort_files(args.out, nights, left_out + warnings, args.figures)
    print(f"Read {len(nights)} of {len(nights) + len(failed)} nights. Report: {args.out / 'report.html'}")
    return 1 if failed else 0
