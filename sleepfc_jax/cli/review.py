"""Score a night, or correct a model's or a person's stages, on a page that only this machine can open."""

import argparse
import logging
from pathlib import Path

from sleepfc_jax.cli.options import add_hypnogram_options, add_recordings, check_one_recording
from sleepfc_jax.errors import require_file

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recordings(parser, default_model="the stages that `score` saved in the --out folder, or else the starter model")
    add = parser.add_argument
    add(
        "--channel",
        metavar="NAME",
        action="append",
        help="the lead to score and to show first, by name (C4-M1) or number (#2); repeat the flag as in emg=X5 to "
        "name a model's other inputs",
    )
    add("--hypnogram", metavar="F", type=Path, help="a second scorer's hypnogram to show (one recording only)")
    about = "correct a person's scoring and not the model's: one recording's hypnogram, or a folder of hypnograms"
    add("--start-from", metavar="HYPNOGRAM_OR_DIR", type=Path, help=about)
    add("--blind", action="store_true", help="begin a review that never shows a model's output or another's stages")
    add("--rater", metavar="NAME", default="", help="your name; your reviews are then kept apart, in D/NAME")
    add_hypnogram_options(parser)
    add("--port", metavar="P", type=int, default=0, help="the port to listen on (default: any free one)")
    add("--no-browser", action="store_true", help="only print the page's address, as on a remote machine")


def run(args: argparse.Namespace) -> int:
    import threading
    import webbrowser

    from sleepfc_jax.api import load_model
    from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
    from sleepfc_jax.formats.recordings.inputs import split_channels
    from sleepfc_jax.formats.recordings.recording import check_unit
    from sleepfc_jax.nights.finding import find_recordings
    from sleepfc_jax.review.basis import Settings
    from sleepfc_jax.review.folder import Folder
    from sleepfc_jax.review.server import start_server

    check_unit(args.unit)
    nights, warnings = find_recordings(args.recordings)
    listed = {night.recording: night for night in nights}
    recordings = list(filter(None, listed))
    for warning in warnings:
        log.warning("%s", warning)
    check_one_recording(args.hypnogram, recordings, "Review them one at a time.")
    if args.start_from and not args.start_from.is_dir():
        require_file(args.start_from)
        check_one_recording(args.start_from, recordings, "Give --start-from a folder of hypnograms.")
    if args.blind and (args.model or args.hypnogram):
        log.warning("--model and --hypnogram are not used in a blind review")
    model = load_model(*args.model) if args.model and not args.blind else None
    leads, other_inputs = split_channels(args.channel or ())
    reading = leads[-1] if leads else None, args.unit, args.hypnogram, HypnogramOptions.of(args), listed
    settings = Settings(
        args.out, model, *reading, args.start_from, args.blind, " ".join(args.rater.split()), other_inputs
    )
    folder = Folder(recordings, settings)
    if folder.settings.blind and not args.blind:
        log.info("These reviews began blind, so they go on blind, and so do the other nights.")
    if fault := folder.why_read_only():
        log.warning("%s", fault)
    if len(recordings) == 1:
        folder.night(0)  # its faults are better reported here than on the page

    url, server = start_server(folder, args.port)
    print(url, flush=True)
    log.info("Open that address to review. Every change is saved at once in %s. Press Ctrl-C to stop.", settings.folder)
    if not args.no_browser:
        # A text browser would otherwise block the server that it waits for.
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
    server.run()
    return 0
