"""Score the sleep stages of recordings with an exported model."""

import argparse
import logging
import signal
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sleepfc_jax.cli.options import (
    add_backend,
    add_hypnogram_options,
    add_model_code,
    add_recordings,
    check_one_recording,
)
from sleepfc_jax.errors import InputError, require_file
from sleepfc_jax.formats import FORMATS, parse_formats
from sleepfc_jax.system.interrupts import signal_handler

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recordings(parser, default_model="the starter model, which was trained on simulated nights only")
    add = parser.add_argument
    add(
        "--channel",
        metavar="NAME",
        action="append",
        help="the lead to score, by name (C4-M1) or number (#2); repeat the flag to average several, or give `all`; "
        "emg=X5 names one of a model's other inputs",
    )
    add("--hypnogram", metavar="F", type=Path, help="a scorer's hypnogram to compare with (one recording only)")
    add_hypnogram_options(parser)
    add(
        "--lights-off",
        metavar="T",
        help="when the sleep statistics start: a clock time such as 23:10, or seconds from the recording's start",
    )
    add("--lights-on", metavar="T", help="when the sleep statistics end, in the same form as --lights-off")
    add(
        "--formats",
        metavar="LIST",
        default=FORMATS,
        help=f"the files to write: any of {','.join(FORMATS)} (default: all)",
    )
    about = "leave out the nights whose results are there, from the same model and options"
    add("--skip-scored", action="store_true", help=about)
    add_backend(parser)
    add_model_code(parser, "with --backend jax")
    add("--jobs", metavar="N", type=int, help="how many nights to work on at a time (default: one for each core)")


# A scheduler ends a job with SIGTERM, which would otherwise leave no time to write the summary.
@signal_handler(lambda number, _: sys.exit(128 + number), signal.SIGTERM)
def run(args: argparse.Namespace) -> int:
    from sleepfc_jax.nights.finding import find_recordings

    formats = parse_formats(args.formats)
    found, warnings = find_recordings(args.recordings)
    # A copy is not a separate night, but it gets its own files, which a script may expect.
    nights = {path: night for night in found for path in (night.recording, *night.copies) if path}
    check_one_recording(args.hypnogram, list(nights), "Score them one at a time, or use `sleepfc evaluate`.")
    if len(nights) == 1:  # before the slower imports
        require_file(next(iter(nights)))
    _check_flags(args)
    for warning in warnings:
        log.warning("%s", warning)

    from sleepfc_jax.api import load_model
    from sleepfc_jax.config.loading import register_models
    from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
    from sleepfc_jax.formats.recordings.inputs import split_channels
    from sleepfc_jax.nights.results import ResultsFolder
    from sleepfc_jax.report.wording import night_text
    from sleepfc_jax.scoring.many_nights import Job, score_nights, settings_ids
    from sleepfc_jax.system.progress import printable, track

    register_models(args.code)
    inputs = [*nights, *args.recordings, *args.model, args.hypnogram, *(night.hypnogram for night in found)]
    out, model = ResultsFolder(args.out, formats, filter(None, inputs)), load_model(*args.model, backend=args.backend)
    options = {name: getattr(args, name) for name in ("channel", "unit", "hypnogram", "lights_off", "lights_on")}
    options |= vars(HypnogramOptions.of(args))

    own_options = {path: options | night.own_options for path, night in nights.items()}
    if other_inputs := split_channels(args.channel or ())[1]:  # a manifest's lead replaces only the flags' leads
        for path in (path for path, night in nights.items() if night.channel):
            own_options[path]["channel"] = [nights[path].channel, *other_inputs]
    settings = settings_ids(model, own_options)
    skipped = out.already_scored(settings) if args.skip_scored else set()
    nights = {path: night for path, night in nights.items() if path not in skipped}

    rows: dict[Path, Mapping[str, Any]] = {}
    by_night = {}
    with out.scoring(list(nights), rows) as claims:
        jobs = [Job(path, own_options[path], out.files(own.name), own.night_id) for path, own in claims.items()]
        outcomes = score_nights(jobs, model, None if args.backend == "jax" else args.model, args.jobs)
        try:
            for path, row, own in track(outcomes, "Scoring nights", len(jobs)):
                if "error" in row:
                    log.error("%s", row["error"])
                    if len(jobs) == 1 and not skipped:
                        return 2
                else:
                    by_night[path], row = own, {**row, "settings": " ".join([settings[path], *formats])}
                rows[path] = row
        finally:
            _log_warnings({path: by_night[path] for path in nights if path in by_night})
    lines = [f"{claims[path].name}: {night_text(rows[path])}" for path in nights if path in by_night]
    already = f", and left out {len(skipped)} that had been scored" if skipped else ""
    print(*map(printable, lines), f"Scored {len(lines)} of {len(rows)} into {args.out}{already}", sep="\n")
    return 0 if len(lines) == len(rows) else 1


def _log_warnings(by_night: Mapping[Path, Sequence[str]]) -> None:
    """A warning that is true of every night is given once."""
    counts = Counter(warning for own in by_night.values() for warning in own)
    shared = [warning for warning, count in counts.items() if count == len(by_night) > 1]
    for warning in shared:
        log.warning("all %d nights: %s", len(by_night), warning)
    for path, own in by_night.items():
        for warning in own:
            if warning not in shared:
                log.warning("%s: %s", path, warning)


def _check_flags(args: argparse.Namespace) -> None:
    """Checks the flags before scoring starts, so that the same error is not repeated for every file."""
    from sleepfc_jax.formats.recordings.recording import check_unit
    from sleepfc_jax.nights.in_bed import parse_moment

    if args.jobs is not None and args.jobs < 1:
        raise InputError("--jobs", f"{args.jobs} is out of range", "Give at least 1.")
    check_unit(args.unit)
    for flag, moment in (("--lights-off", args.lights_off), ("--lights-on", args.lights_on)):
        if moment is not None:
            parse_moment(flag, moment)
