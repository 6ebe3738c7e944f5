"""Download an open dataset from PhysioNet or NEMAR, and verify the checksums."""

import argparse
import shlex
from pathlib import Path

_DATA = Path("data")
"""The folder in which the built-in configs look for their datasets."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("dataset", choices=("isruc", "sleep_edf_20", "sleep_edf_78", "hmc", "ucddb"))
    parser.add_argument(
        "folder",
        metavar="D",
        type=Path,
        nargs="?",
        help="the folder for the files; repeat the command to resume (default: the one under data/ that configs read)",
    )
    parser.add_argument(
        "--mirror",
        metavar="URL",
        help="use this copy alone: the folder that holds SHA256SUMS.txt, or ISRUC's manifest.json",
    )
    parser.epilog = "SHHS must be downloaded manually: see docs/datasets.md."


def run(args: argparse.Namespace) -> int:
    from sleepfc_jax.data.download import download
    from sleepfc_jax.data.open_datasets import OPEN_DATASETS

    facts = OPEN_DATASETS[args.dataset]
    folder = args.folder or _DATA / facts.name
    print(f"{download(args.dataset, folder, args.mirror)} files are in {folder}, and their checksums match.")
    print(facts.terms)
    place, is_found = shlex.quote(str(folder)), folder.resolve().is_relative_to(_DATA.resolve())
    if args.dataset == "isruc":  # a benchmark, and too small to be worth pooling
        flag = "" if folder == _DATA / facts.name else f" --config.data.dir={place}"
        print(f"Next, to cross-validate the paper's model: sleepfc train --config isruc{flag}")
        return 0
    flag = "" if is_found else f" --config.data.datasets.{facts.name}.dir={place}"
    print(f"Next, for a model that scores new nights: sleepfc fit --config open_cohorts{flag}")
    print(f"Or to cross-validate on this dataset: sleepfc train --config {args.dataset} --config.data.dir={place}")
    return 0
