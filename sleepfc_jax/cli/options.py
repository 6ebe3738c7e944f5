"""Flags that several commands share."""

import argparse
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from sleepfc_jax.catalog import BACKENDS
from sleepfc_jax.errors import InputError
from sleepfc_jax.formats import FIGURE_FORMATS


def add_config(parser: argparse.ArgumentParser, *, required: bool = False, default: str | None = None) -> None:
    about = "a config file or the name of a built-in config; add :MODEL to choose a model, as in isruc:sleepfc_lite"
    if default:
        about += f" (default: {default})"
    parser.add_argument("--config", metavar="C", required=required, default=default, help=about)
    parser.epilog = "--config.a.b=VALUE overrides a field, as in --config.data.dir=nights or --config.cv.folds=5."


def add_workdir(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--workdir",
        metavar="D",
        type=Path,
        help=f"the run's folder; repeat the command to resume the run (default: {default})",
    )


def add_init(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--init", metavar="M.npz", help="fine-tune this exported model, or `starter`")
    parser.add_argument(
        "--freeze-pyramid", action="store_true", help="with --init, do not train the model's feature extractor"
    )


def training_overrides(args: argparse.Namespace) -> dict[str, str]:
    flags = {"train.init": args.init, "train.freeze_pyramid": args.freeze_pyramid}
    return dict(args.overrides) | {name: str(value) for name, value in flags.items() if value}


def add_recordings(parser: argparse.ArgumentParser, *, default_model: str) -> None:
    add = parser.add_argument
    add("recordings", metavar="EDF_OR_DIR", type=Path, nargs="+", help="recordings, folders of them, or a manifest")
    add("--out", metavar="D", type=Path, required=True, help="a folder for the results")
    about = f"a model file or a run's folder; repeat the flag to average several models (default: {default_model})"
    add("--model", metavar="M.npz", type=Path, action="append", default=[], help=about)
    add("--unit", metavar="U", help="the signal's unit (V, mV, uV or nV), if the unit in the file is missing or wrong")


def add_backend(parser: argparse.ArgumentParser) -> None:
    about = "jax uses a GPU or TPU if there is one, and is much faster for the full-size model (default: numpy)"
    parser.add_argument("--backend", choices=BACKENDS, default="numpy", help=about)


def add_model_code(parser: argparse.ArgumentParser, needed_for: str) -> None:
    about = f"the config file that registers your own model; it is needed only {needed_for}"
    parser.add_argument("--config", dest="code", metavar="C", help=about)


def check_one_recording(hypnogram: Path | None, recordings: Sequence[Path], remedy: str) -> None:
    if hypnogram and len(recordings) > 1:
        raise InputError(hypnogram, f"it belongs to one recording, and {len(recordings)} were given", remedy)


def add_figures(parser: argparse.ArgumentParser) -> None:
    about = "also save each figure of the report in this format, in a folder called figures"
    parser.add_argument("--figures", choices=FIGURE_FORMATS, help=about)


def add_hypnogram_options(parser: argparse.ArgumentParser, title: str = "how to read a hypnogram") -> None:
    add = parser.add_argument_group(title).add_argument
    add("--codes", metavar="S", help="what its numbers mean: aasm (4 is REM), rk (4 is N3, 5 is REM), or 0=W,1=N1,...")
    add("--epoch-seconds", metavar="N", type=float, help="the length of its epochs, if it is not 30 s")
    add("--stage-column", metavar="NAME", help="the column that holds its stages, by heading or number; or the rater")
    add("--time-zone", metavar="ZONE", help="the zone of the recording's clock, such as Europe/Berlin or +01:00")
    add("--hypnogram-shift", metavar="S", type=seconds, help="seconds to add to its times; 0 confirms them as they are")


def split_overrides(argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Separates the overrides, `--config.a.b=value` or `--config.a.b value`, from the flags that argparse knows."""
    flags, overrides, words = [], {}, list(argv)
    while words:
        word = words.pop(0)
        name, equals, value = word.removeprefix("--config.").partition("=")
        if not word.startswith("--config."):
            flags.append(word)
        elif equals:
            overrides[name] = value
        else:
            overrides[name] = words.pop(0) if words and not words[0].startswith("--") else "true"
    return flags, overrides


def add_hosts(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--folds", metavar="0,3", type=_fold_numbers, help="train only these folds, counted from 0")
    hosts = parser.add_argument_group("training on several hosts, which divide the folds and share one workdir")
    hosts.add_argument("--distributed", action="store_true", help="find the other hosts through Slurm or the TPU pod")
    hosts.add_argument(
        "--coordinator",
        metavar="HOST:PORT",
        help="the address of host 0; use it with the next two flags instead of --distributed",
    )
    hosts.add_argument("--processes", metavar="N", type=int, help="the number of hosts")
    hosts.add_argument("--process-id", metavar="I", type=int, help="this host's number, from 0 to N - 1")


def joining_hosts(args: argparse.Namespace) -> AbstractContextManager[None]:
    if not (args.distributed or args.coordinator or args.processes or args.process_id is not None):
        return nullcontext()

    from sleepfc_jax.training.sweep.hosts import among_hosts

    return among_hosts(args.coordinator, args.processes, args.process_id)


def seconds(text: str) -> float:
    """A number that is pasted from a document may have a typographic minus."""
    return float(text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-"))


def _fold_numbers(text: str) -> list[int]:
    try:
        return sorted({int(number) for number in text.split(",")})
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers such as 0,3") from None
