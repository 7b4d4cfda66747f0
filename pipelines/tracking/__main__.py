"""Send an output folder's results to MLflow: those that it missed, or all, to another store."""

import argparse
from pathlib import Path

from filelock import FileLock, Timeout

from cpjdot.errors import InputError
from pipelines.command.cli import run_command
from pipelines.command.program import program
from pipelines.tracking import Tracker
from pipelines.tracking.journal import Journal


def main() -> int:
    parser = argparse.ArgumentParser(
        prog=" ".join(program("pipelines.tracking")), description=__doc__
    )
    parser.add_argument("folder", type=Path, help="the output folder of a job that has ended")
    parser.add_argument(
        "--tracking-uri",
        metavar="URI",
        help="MLflow store or server (default: MLFLOW_TRACKING_URI, else runs/mlflow.db)",
    )
    args = parser.parse_args()
    tracker = Tracker(args.tracking_uri, args.folder.expanduser())
    if not tracker.folder.is_dir() or not (journal := Journal(tracker.folder)).events:
        raise InputError(
            f"{args.folder} has no tracking/journal.jsonl. Give the --out folder of a job."
        )
    try:
        with FileLock(journal.folder / "sender.lock", timeout=10):
            pass
    except Timeout:
        raise InputError(
            f"A job is still reporting from {args.folder}. Wait until it has ended."
        ) from None
    with tracker:
        pass
    if not tracker.delivered:
        return 1
    print(f"MLflow has all {len(journal.events)} runs: {tracker.ui_command()}")
    return 0


if __name__ == "__main__":
    run_command(main)
