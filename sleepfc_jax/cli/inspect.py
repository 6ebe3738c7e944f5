"""Show how sleepfc reads a recording, a hypnogram, a model or a dataset."""

import argparse
import json
import logging
from pathlib import Path
from typing import Any

from sleepfc_jax.cli.options import add_config, add_hypnogram_options
from sleepfc_jax.errors import InputError

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, nargs="?", help="a recording, a hypnogram or a model")
    add_config(parser)
    parser.add_argument("--recording", metavar="EDF", type=Path, help="show the hypnogram as it lines up with this")
    add_hypnogram_options(parser)
    parser.add_argument("--json", action="store_true", help="print the description as JSON")


def run(args: argparse.Namespace) -> int:
    if bool(args.file) == bool(args.config):
        raise InputError("sleepfc inspect", "it takes either a file or --config", "Give one of the two.")
    if args.recording and not args.file:
        raise InputError("--recording", "it needs a hypnogram to line up", "Give the hypnogram's file before it.")
    from sleepfc_jax.formats.hypnograms.options import HypnogramOptions

    options = HypnogramOptions.of(args)
    if args.file:
        from sleepfc_jax.cli.description import describe_file
        from sleepfc_jax.formats.stored.model_file import locate_model

        description = describe_file(locate_model(args.file), options, args.recording)
    else:
        description = _describe_dataset(args, vars(options))
    if args.json:
        print(json.dumps(description, indent=2))
    else:
        _print(description)
    return 0


def _describe_dataset(args: argparse.Namespace, options: dict[str, Any]) -> dict[str, Any]:
    from sleepfc_jax.config.loading import load_config
    from sleepfc_jax.data.dataset import dataset_for
    from sleepfc_jax.scoring.label_check import check_dataset

    flags = {f"data.{name}": value for name, value in options.items() if value is not None}
    config = load_config(args.config, args.overrides | flags)
    dataset = dataset_for(config)
    description: dict[str, Any] = {"kind": "dataset"} | dataset.describe()
    for warning in check_dataset(config.data):
        log.warning("%s", warning)
        description["warnings"].append(warning)
    return description if args.json else description | {"warnings": []}  # the warnings were already logged


def _print(description: dict[str, Any], indent: str = "") -> None:
    from sleepfc_jax.cli.printing import print_table
    from sleepfc_jax.errors import listing
    from sleepfc_jax.system.progress import printable

    for name, value in description.items():
        if isinstance(value, dict):
            print(f"{indent}{name}:")
            _print(value, indent + "  ")
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            rows = ([f"{cell:g}" if isinstance(cell, float) else cell for cell in row.values()] for row in value)
            print_table(list(value[0]), rows)
        elif value != []:
            text = listing(value, 12) if isinstance(value, list) else "none" if value is None else str(value)
            print(f"{indent}{name}: {printable(text)}")
