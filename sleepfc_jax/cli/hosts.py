"""The flags that spread folds over several jobs or hosts."""

import argparse
from contextlib import AbstractContextManager, nullcontext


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

    from sleepfc_jax.training.hosts import among_hosts

    return among_hosts(args.coordinator, args.processes, args.process_id)


def _fold_numbers(text: str) -> list[int]:
    try:
        return sorted({int(number) for number in text.split(",")})
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers such as 0,3") from None
