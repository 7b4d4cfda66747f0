"""Read and describe the data without training: counts, unreadable files, copies and labels."""

import argparse
from dataclasses import replace
from pathlib import Path

from cpjdot.errors import InputError
from cpjdot.files.storage import is_versioned_json, write_json
from cpjdot.settings import Settings
from pipelines.command.cli import (
    add_data_flags,
    new_parser,
    output_folder,
    run_command,
    settings_from,
)

RESULT = "check.json"


def parse_args(argv: list[str] | None) -> argparse.Namespace:
    parser = new_parser("pipelines.check", __doc__)
    add_data_flags(parser)
    parser.add_argument("--out", type=Path, help="also write check.json to this folder")
    return parser.parse_args(argv)


def main(argv: list[str] | None = None) -> None:
    args = parse_args(argv)
    settings = settings_from(args)
    out = args.out and output_folder(args.out, "check")
    if out and (out / RESULT).exists() and not is_versioned_json(out / RESULT):
        raise InputError(f"{out} already holds {RESULT} of another job. Choose another --out.")
    check(settings, out)


def check(settings: Settings, out: Path | None) -> None:
    """Describe what can be read before refusing what cannot, so that one run shows every fault."""
    from cpjdot.data.checks.integrity import inspect, unreadable_error
    from cpjdot.data.checks.overview import class_counts, describe, shortages
    from cpjdot.data.load import read_domains, split_task

    domains = read_domains(settings.data)
    (source, target), unreadable = inspect(
        [domains.source, domains.target], skip_unreadable=settings.data.skip_unreadable
    )
    if not (len(source) and len(target)):
        raise unreadable_error(unreadable)
    try:
        task = split_task(replace(domains, source=source, target=target), settings)
    except InputError as error:
        if unreadable:
            raise InputError(f"{unreadable_error(unreadable)}\n{error}") from None
        raise

    print(describe(task, settings.eval, settings.method.name), flush=True)
    if out is not None:
        parts = class_counts(task)
        content = {
            "samples": {part: len(task.part(part)) for part in parts},
            "labels": parts,
            "unreadable": unreadable,
            "notices": [*task.notices, *shortages(task, settings.eval, settings.method.name)],
        }
        write_json(out / RESULT, content)
    if unreadable and not settings.data.skip_unreadable:
        raise unreadable_error(unreadable)


if __name__ == "__main__":
    run_command(main)
