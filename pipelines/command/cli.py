"""What the commands share: flags, settings, output folders and exit statuses.

Commands import torch, Ray and MLflow only after their settings are checked, so that `--help` and
a typing mistake answer at once.
"""

import argparse
import io
import logging
import os
import re
import secrets
import sys
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any, NoReturn

from cpjdot.errors import DivergedError, InputError
from cpjdot.models.devices import DEVICE_VARIABLE, wanted_device
from cpjdot.settings import Settings
from cpjdot.settings.loading import load_settings, parse_assignments
from pipelines.command.program import program

RUNS = Path("runs")


def new_parser(module: str, description: str | None) -> argparse.ArgumentParser:
    """A parser with the flags that build settings."""
    parser = argparse.ArgumentParser(
        prog=" ".join(program(module)), description=description, allow_abbrev=False
    )
    parser.add_argument(
        "--config",
        metavar="NAME_OR_FILE",
        help="auto (for your own data), a shipped task, or a YAML file",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change one setting, such as eval.alpha=0.05 (repeatable)",
    )
    add_device_flag(parser)
    return parser


class _Device(argparse.Action):
    """Set the variable that every choice of a device reads, in place of passing the flag around."""

    def __call__(self, _parser: Any, _args: Any, name: Any, _flag: str | None = None) -> None:
        try:
            os.environ[DEVICE_VARIABLE] = name if name == "auto" else wanted_device(name)
        except InputError as error:
            raise argparse.ArgumentError(self, str(error)) from None


def add_device_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device",
        action=_Device,
        help=f"cpu, cuda or cuda:N (default: {DEVICE_VARIABLE}, else a GPU if one works)",
    )


class _Sources(argparse.Action):
    """One path stays a string, as in `data.source`, and several become a list."""

    def __call__(self, _parser: Any, args: Any, path: Any, _flag: str | None = None) -> None:
        before = [args.source] if isinstance(args.source, str) else args.source
        args.source = [*before, path] if before else path


class _Target(argparse.Action):
    """Refuse a second target, which would replace the first without a word."""

    def __call__(self, parser: Any, args: Any, path: Any, _flag: str | None = None) -> None:
        if args.target not in (None, path):
            parser.error(
                f"--target is given twice ({args.target} and {path}). Give one target, and "
                "further sheets of its labels with --labels."
            )
        args.target = path


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--source",
        action=_Sources,
        metavar="PATH",
        help="data with many labels: a folder of images or a table (repeatable)",
    )
    parser.add_argument(
        "--target", action=_Target, metavar="PATH", help="data from where the model will be used"
    )
    parser.add_argument(
        "--labels",
        action="append",
        metavar="SHEET",
        help="the target's labels by id; a later sheet corrects an earlier one (repeatable)",
    )
    parser.add_argument(
        "--random-labels",
        action="store_true",
        help="labels from outside the draw of `cpjdot label` are a random sample too",
    )
    add_protect_flag(parser)


def add_protect_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--protect",
        action="append",
        metavar="CLASS[:LEVEL]",
        help="guarantee this class or class group too, as in mel or mel:95%% (repeatable)",
    )


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, help="output folder (default: a new one under runs/)")
    parser.add_argument(
        "--tracking-uri",
        metavar="URI",
        help="MLflow store or server (default: MLFLOW_TRACKING_URI, else runs/mlflow.db)",
    )


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a whole number of 1 or more, not {text!r}")
    return int(text)


def changes_from(args: argparse.Namespace) -> dict[str, Any]:
    """The settings given by `--set` and by the flags that stand for one, under dotted keys."""
    paths = {f"data.{flag}": getattr(args, flag, None) for flag in ("source", "target")}
    names = {"eval.protect": "protect", "data.label_files": "labels"}
    names["data.random_labels"] = "random_labels"
    flags = paths | {key: getattr(args, name, None) for key, name in names.items()}
    return parse_assignments(args.set) | {key: value for key, value in flags.items() if value}


def settings_from(args: argparse.Namespace) -> Settings:
    return load_settings(args.config, changes_from(args))


def suggest_auto(args: argparse.Namespace) -> None:
    """Tell someone who gave their own data, and chose no method, that `auto` exists."""
    changes = changes_from(args)
    if args.config is None and "data.target" in changes and "method.name" not in changes:
        logging.getLogger(__name__).info(
            "For your own data, try --config auto: it uses every label, and needs no tuning."
        )


def local_path(path: Path, flag: str) -> Path:
    """The absolute path. A URI is refused, as it would name a local folder such as `s3:`."""
    if path.parts and re.fullmatch(r"[A-Za-z][\w+.-]+:", path.parts[0]):
        raise InputError(
            f"{flag} needs a path, not a {path.parts[0]}// URI. Mount the bucket as a file system, "
            "or give a local path and copy the results afterwards."
        )
    return path.expanduser().resolve()


def output_folder(out: Path | None, job: str) -> Path:
    """The absolute folder that `--out` names, or an unused one under `runs/`. Not yet created."""
    if out is not None:
        out = local_path(out, "--out")
        blocker = next(path for path in (out, *out.parents) if path.exists())
        if not blocker.is_dir():
            raise InputError(f"--out needs a folder, but {blocker} is a file. Choose another path.")
        return out
    # The random part keeps apart commands that start in the same second.
    return (RUNS / f"{job}-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(3)}").resolve()


def run_command(main: Callable[[], int | None]) -> NoReturn:
    """Exit with 2 for a user's mistake, 1 for a failed job and 130 for an interruption."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal can show α
    handler = logging.StreamHandler()
    for package in ("cpjdot", "pipelines", "tune"):
        logger = logging.getLogger(package)
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        logger.propagate = False
    try:
        sys.exit(main())
    except (InputError, DivergedError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
