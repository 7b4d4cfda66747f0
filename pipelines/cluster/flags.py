"""The command-line flags that say which Ray to use, and what each job gets."""

import argparse
import math
import os

from pipelines.command.cli import positive_int

JOB_VARIABLE = "RAY_JOB_CONFIG_JSON_ENV_VAR"


def add_ray_flags(parser: argparse.ArgumentParser, otherwise: str = "start Ray") -> None:
    add = parser.add_argument_group("Ray").add_argument
    add(
        "--address",
        metavar="HOST:PORT",
        help=f"join this cluster, or 'auto' (default: {otherwise})",
    )
    add("--cpus-per-trial", type=_cpus, metavar="N", help="default: 1, or for images a GPU's share")
    add(
        "--gpus-per-trial",
        type=_gpus,
        metavar="N",
        help="a whole number, or a fraction of one GPU (default: what fills the machines)",
    )
    add("--max-concurrent", type=positive_int, metavar="N", help="default: as many as fit")
    add("--autoscale", action="store_true", help="wait for nodes that the cluster will start")


def asks_for_ray(args: argparse.Namespace) -> bool:
    """For a command that can do without: whether it has any Ray flag, or runs as a Ray job."""
    sizes = args.cpus_per_trial, args.gpus_per_trial, args.max_concurrent
    return bool(args.address or args.autoscale or any(sizes)) or JOB_VARIABLE in os.environ


def _cpus(text: str) -> float:
    amount = _gpus(text)
    if amount == 0:
        raise argparse.ArgumentTypeError("needs more than 0")
    return amount


def _gpus(text: str) -> float:
    try:
        amount = float(text)
    except ValueError:
        amount = math.nan
    if not (0.001 <= amount < 1 or (amount >= 0 and amount.is_integer())):
        raise argparse.ArgumentTypeError(
            f"needs a whole number, or a fraction from 0.001 to 1, not {text!r}"
        )
    return amount
