"""Compute sleep statistics from hypnograms, by night and by group."""

import argparse
import logging
from pathlib import Path

from sleepfc_jax.cli.options import add_figures, add_hypnogram_options
from sleepfc_jax.errors import InputError, describe, listing

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = "hypnograms, folders of them, or a manifest with each night's subject, group, lights_off and lights_on"
    add("nights", metavar="HYPNOGRAM_OR_DIR_OR_MANIFEST", type=Path, nargs="+", help=about)
    add("--out", metavar="D", type=Path, required=True, help="a folder for nights.csv, groups.csv and report.html")
    add("--hypnogram-dir", metavar="D", type=Path, help="where the hypnograms are, if not beside the recordings")
    add_figures(parser)
    add_hypnogram_options(parser)


def run(args: argparse.Namespace) -> int:
    from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
    from sleepfc_jax.report.cohort_report import check_folder, cohort_warnings, write_cohort_files
    from sleepfc_jax.system.progress import track
    from sleepfc_jax.tables.finding import find_nights
    from sleepfc_jax.tables.reading import read_night

    options = HypnogramOptions.of(args)
    check_folder(args.out)
    found, warnings = find_nights(args.nights, args.hypnogram_dir)
    nights, failed = [], []
    for files in track(found, "Reading hypnograms", len(found)):
        try:
            nights.append(read_night(files, options))
        except (InputError, OSError) as error:
            if len(found) == 1:
                raise
            log.error("%s", describe(error))
            failed.append(files.entry.name)
    if not nights:
        raise InputError("sleepfc stats", "none of the nights could be read", "Mend the errors above.")

    warnings += cohort_warnings(nights)
    for warning in warnings:
        log.warning("%s", warning)
    left_out = [f"these nights could not be read, and were left out: {listing(failed, 30)}"] if failed else []
    write_cohort_files(args.out, nights, left_out + warnings, args.figures)
    print(f"Read {len(nights)} of {len(found)} nights. Report: {args.out / 'report.html'}")
    return 1 if failed else 0
