"""Download Sleep-EDF-20 or Sleep-EDF-78 and verify the checksums."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("dataset", choices=("sleep_edf_20", "sleep_edf_78"))
    parser.add_argument(
        "folder", metavar="D", type=Path, help="the folder for the files; complete files are not downloaded again"
    )
    parser.add_argument(
        "--mirror", metavar="URL", help="the address of a copy of the PhysioNet folder that contains SHA256SUMS.txt"
    )
    parser.epilog = "ISRUC and SHHS must be downloaded manually: see docs/data.md."


def run(args: argparse.Namespace) -> int:
    from sleepfc_jax.data.download import download

    print(f"{download(args.dataset, args.folder, args.mirror)} files are in {args.folder}, and their checksums match.")
    print(f"Next: sleepfc train --config {args.dataset} --config.data.dir={args.folder}")
    return 0
