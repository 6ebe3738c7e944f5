"""Run an exported model over a labelled dataset, in NumPy."""

import argparse
import logging
from pathlib import Path

from sleepfc_jax.cli.options import add_config
from sleepfc_jax.errors import InputError

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", metavar="M.npz", type=Path, required=True, help="an exported model, or `starter`")
    add_config(parser, required=True)
    parser.add_argument("--out", metavar="D", type=Path, required=True, help="a folder for the results")


def run(args: argparse.Namespace) -> int:
    from sleepfc_jax.cli.tables import print_metrics
    from sleepfc_jax.config.loading import load_config
    from sleepfc_jax.data.dataset import load_dataset
    from sleepfc_jax.formats.model_file import locate_model
    from sleepfc_jax.formats.run_folder import FoldFolder, RunFolder
    from sleepfc_jax.report.results import write_results
    from sleepfc_jax.scoring.evaluation import cautions, evaluate
    from sleepfc_jax.scoring.trained_network import TrainedNetwork

    out = RunFolder(args.out)
    if out.config.exists() or FoldFolder(out.path).read_history():
        raise InputError(args.out, "it holds a run, whose results would be lost", "Give --out a new folder.")
    network = TrainedNetwork(locate_model(args.model))
    dataset = load_dataset(load_config(args.config, args.overrides).data, network.preprocessing)
    facts = {"Model": args.model, "Data": dataset.location, "Fingerprint of the data": dataset.fingerprint}
    notices = cautions(network, dataset)
    for notice in notices:
        log.warning("%s", notice)
    title, nights = f"Evaluation of {network.name}", evaluate(network, dataset)
    print_metrics(
        write_results(
            out,
            nights,
            title=title,
            facts=facts,
            simulated=dataset.simulated,
            warnings=[*notices, *dataset.warnings],
            decoded=bool(network.readout.decoder),
        )
    )
    print(f"Report: {out.report}")
    return 0
