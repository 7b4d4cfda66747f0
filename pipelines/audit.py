"""Test whether a model's promise still holds on new samples, with or without their labels.

The exit status is 0 without an alarm, 3 if the sets miss too often, and 4 if the samples have
drifted but too many misses are not shown.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cpjdot.errors import InputError
from cpjdot.files.storage import write_json
from cpjdot.settings import Settings
from pipelines.command import cli
from pipelines.command.folder_lock import locked
from pipelines.command.program import program
from pipelines.tracking import Run, Tracker

if TYPE_CHECKING:
    from cpjdot.predictor.folder import ModelCard

STATUSES = {"quiet": 0, "broken": 3, "drifted": 4}
SUMMARY, REPORT = "audit.json", "report.html"
CHANGEABLE = ("eval.alpha", "eval.pictures", "eval.track_pictures", "eval.protect", "data.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=" ".join(program("pipelines.audit")), description=__doc__, allow_abbrev=False
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help="a run, search or model folder")
    add("input", metavar="INPUT", help="new samples, drawn at random; labels are optional")
    add("--alpha", type=float, help="the miss rate in use (default: the run's eval.alpha)")
    add(
        "--false-alarm-rate",
        type=float,
        default=0.01,
        metavar="RATE",
        help="the chance of an alarm when nothing has changed (default: 0.01)",
    )
    add("--reference", metavar="INPUT", help="test drift from these (default: calibration samples)")
    cli.add_protect_flag(parser)
    add("--trust", metavar="MODULE:FACTORY", help="allow the import of the model's own backbone")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change eval.pictures, or how the input is read with data.* (repeatable)",
    )
    cli.add_output_flags(parser)
    cli.add_device_flag(parser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    changes = cli.changes_from(args) | ({} if args.alpha is None else {"eval.alpha": args.alpha})
    settings = Settings().override(changes)
    if fixed := [key for key in changes if not key.startswith(CHANGEABLE)]:
        raise InputError(
            f"{fixed[0]} was fixed when the model was trained and calibrated. An audit can change "
            "eval.alpha, eval.protect, eval.pictures and data.*."
        )
    if not 0 < args.false_alarm_rate < 1:
        raise InputError(
            f"--false-alarm-rate is {args.false_alarm_rate:g}. Give a share between 0 and 1."
        )
    folder = cli.output_folder(args.out, "audit")
    if taken := [name for name in (SUMMARY, REPORT, "tracking") if (folder / name).exists()]:
        raise InputError(
            f"{folder} already holds results ({taken[0]}). Choose another --out, or leave it out."
        )

    tracker = Tracker(args.tracking_uri, folder)
    with locked(folder), tracker:
        from pipelines.report.audit import write_report
        from pipelines.results.audit import audit_model, describe
        from pipelines.runs.deployed import open_predictor, read_new_samples

        predictor = open_predictor(args.model, args.trust, settings.eval.protect)
        read = partial(read_new_samples, predictor=predictor, data=settings.data, with_labels=True)
        audit = audit_model(
            predictor,
            read(args.input),
            alpha=settings.eval.alpha if "eval.alpha" in changes else None,
            false_alarm_rate=args.false_alarm_rate,
            reference=args.reference and read(args.reference),
        )
        summary = {"model": args.model, "input": args.input, **audit.summary}
        pictures = (settings if "eval.pictures" in changes else predictor.card).eval.pictures
        subtitle = f"Audit of the model {args.model} on {args.input}."
        remedies = _remedies(args, summary, predictor.card)
        write_report(folder / REPORT, audit, subtitle, remedies, pictures=pictures)
        write_json(folder / SUMMARY, summary)
        print(describe(summary), flush=True)
        for advice, command in remedies:
            print(f"\n{advice}\n    {command}")
        run = tracker.run("audit", name=folder.name)
        _track(run, folder, summary, pictures=settings.eval.track_pictures)
    print(f"\nReport: {folder / REPORT}\nMLflow: {tracker.ui_command()}")
    return STATUSES[summary["verdict"]]


def _remedies(
    args: argparse.Namespace, summary: dict[str, Any], card: "ModelCard"
) -> list[tuple[str, str]]:
    """Give advice and its command: on an alarm, or else for a class that falls short."""
    from pipelines.results.deployed import protect_command, recalibrate_command

    if summary["verdict"] == "quiet":
        command = protect_command(args.model, summary["short_classes"], card)
        advice = "The promise is not for each class. To guarantee one that matters:"
        return [(advice, command)] if command else []
    flags = [] if summary["coverage"]["rows"] else ["--labels", "labels.csv"]
    flags += ["--trust", args.trust] if args.trust else []
    flags += [f"--protect={entry}" for entry in args.protect or ()]
    flags += [f"--set={own}" for own in args.set if own.startswith(("data.", "eval.protect"))]
    advice = (
        "To restore the promise, recalibrate on a random draw of the new samples, with their "
        "labels. If the sets then grow too large, train again with these samples as the target."
    )
    return [(advice, recalibrate_command(args.model, args.input, *flags, "--out", "recalibrated"))]


def _track(run: Run, folder: Path, summary: dict[str, Any], *, pictures: bool) -> None:
    from pipelines.report.outputs import track_report

    run.log_params({key: summary[key] for key in ("model", "input", "alpha", "false_alarm_rate")})
    run.set_tags({"job": "audit", "verdict": summary["verdict"]})
    run.log_metrics(
        {key: summary[key] for key in ("rows", "set_size", "empty_rate")}
        | {f"p_value/{name}": test["p_value"] for name, test in summary["tests"].items()}
        | {"coverage": summary["coverage"]["mean"], "alarm": float(summary["verdict"] != "quiet")}
    )
    run.log_artifact(folder / SUMMARY)
    track_report(run, folder / REPORT, pictures=pictures)


if __name__ == "__main__":
    cli.run_command(main)
