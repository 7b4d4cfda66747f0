"""Read and describe the data without training: counts, faults, and how many labels it takes."""

import argparse
import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cpjdot.errors import InputError
from cpjdot.files.paths import shortened
from cpjdot.files.storage import is_versioned_json, write_json
from cpjdot.names import counted
from cpjdot.settings import Settings
from cpjdot.settings.data import BUILT_IN
from pipelines.command.cli import (
    add_data_flags,
    new_parser,
    output_folder,
    run_command,
    settings_from,
    suggest_auto,
)

if TYPE_CHECKING:
    from cpjdot.data.domain import Domains

RESULT = "check.json"


def parse_args(argv: list[str] | None) -> argparse.Namespace:
    parser = new_parser("pipelines.check", __doc__)
    add_data_flags(parser)
    parser.add_argument("--out", type=Path, help="also write check.json to this folder")
    parser.add_argument(
        "--within",
        type=_points,
        action="append",
        default=[],
        metavar="POINTS",
        help="count the labels that keep coverage this close to its goal, as in 2 (repeatable)",
    )
    return parser.parse_args(argv)


def main(argv: list[str] | None = None) -> None:
    args = parse_args(argv)
    settings = settings_from(args)
    out = args.out and output_folder(args.out, "check")
    if out and (out / RESULT).exists() and not is_versioned_json(out / RESULT):
        raise InputError(f"{out} already holds {RESULT} of another job. Choose another --out.")
    suggest_auto(args)
    check(settings, out, args.within)


def check(settings: Settings, out: Path | None, margins: Sequence[float] = ()) -> None:
    """Describe what can be read before refusing what cannot, so that one run shows every fault."""
    from cpjdot.data.checks.integrity import inspect, unreadable_error
    from cpjdot.data.load import read_domains

    domains = read_domains(settings.data, needs_labels=False)
    (source, target), unreadable = inspect(
        [domains.source, domains.target], skip_unreadable=settings.data.skip_unreadable
    )
    if not (len(source) and len(target)):
        raise unreadable_error(unreadable)
    domains = replace(domains, source=source, target=target)
    try:
        describe = _describe_task if target.has_label.any() else _describe_unlabelled
        content = describe(domains, settings, margins)
    except InputError as error:
        if unreadable:
            raise InputError(f"{unreadable_error(unreadable)}\n{error}") from None
        raise
    if out is not None:
        write_json(out / RESULT, content | {"unreadable": unreadable})
    if unreadable and not settings.data.skip_unreadable:
        raise unreadable_error(unreadable)


def _describe_task(
    domains: "Domains", settings: Settings, margins: Sequence[float]
) -> dict[str, Any]:
    from cpjdot.data.checks.overview import class_counts, describe, shortages
    from cpjdot.data.load import split_task
    from pipelines.results.label_plan import describe_plan, task_plan

    task = split_task(domains, settings)
    plan, parts = task_plan(task, settings, margins), class_counts(task)
    print(describe(task, settings.eval, settings.method.name))
    print(f"\n{describe_plan(plan, settings)}", flush=True)
    return {
        "samples": {part: len(task.part(part)) for part in parts},
        "labels": parts,
        "notices": [*task.notices, *shortages(task, settings.eval, settings.method.name)],
        "plan": plan,
    }


def _describe_unlabelled(
    domains: "Domains", settings: Settings, margins: Sequence[float]
) -> dict[str, Any]:
    from cpjdot.data.matching.classes import HOW_TO_LABEL
    from pipelines.results.label_plan import describe_plan, first_plan, labels_wanted

    source, target, plan = domains.source, domains.target, first_plan(domains, settings, margins)
    notices = list(dict.fromkeys((*source.notices, *target.notices)))
    sources, location = settings.data.inputs()
    paths = [*(("--source", path) for path in sources), ("--target", location)]
    paths.append(("--labels", (*settings.data.label_files, "labels.csv")[0]))
    command = ["cpjdot", "label", *(word for flag, path in paths for word in (flag, _typed(path)))]
    command += ["--count", str(min(labels_wanted(plan), len(target)))]
    lines = [
        f"The source has {counted(len(source), 'sample')} of {len(domains.classes):,} classes. "
        f"The target has {counted(len(target), 'sample')}, and no labels yet.",
        *(f"Notice: {notice}" for notice in notices),
        f"\n{describe_plan(plan, settings)}\n",
        "To draw a random sample and label it, run this, with any --set that you gave here:",
        f"  {shlex.join(command)}",
        f"Does the target have labels already? {HOW_TO_LABEL}.",
    ]
    print("\n".join(lines), flush=True)
    samples = {"source": len(source), "unlabeled": len(target)}
    return {"samples": samples, "labels": {}, "notices": notices, "plan": plan}


def _typed(path: str) -> str:
    """Shorten a path, unless it would then read as a flag or as built-in data."""
    short = shortened(path)
    return path if short in BUILT_IN or short.startswith(("-", "~")) else short


def _points(text: str) -> float:
    """Read a margin in percentage points. 0.02 is likelier a share than a fiftieth of a point."""
    try:
        if 0.1 <= (points := float(text.strip().removesuffix("%"))) < 50:
            return round(points / 100, 6)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"needs percentage points from 0.1 to below 50, not {text!r}")


if __name__ == "__main__":
    run_command(main)
