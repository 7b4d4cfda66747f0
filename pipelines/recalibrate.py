"""Calibrate a model on new labels, or protect more of its classes, without training again.

The labels must be a random sample of what the model now sees. They replace its earlier calibration
labels, unless you give --add.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from cpjdot.errors import InputError
from cpjdot.names import counted
from cpjdot.settings import Settings
from pipelines.command import cli
from pipelines.command.program import program


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=" ".join(program("pipelines.recalibrate")), description=__doc__, allow_abbrev=False
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help="a run, search or model folder, which stays as it is")
    add("input", metavar="INPUT", nargs="?", help="labelled samples (optional with --protect)")
    add("--out", type=Path, required=True, metavar="FOLDER", help="a new folder for the model")
    add(
        "--add",
        action="store_true",
        help="keep the earlier labels too: for more of the same data, or extra protected cases",
    )
    add("--labels", action="append", metavar="FILE", help="INPUT's labels by id (repeatable)")
    add("--random-labels", action="store_true", help="those outside a recorded draw are random too")
    cli.add_protect_flag(parser)
    add("--trust", metavar="MODULE:FACTORY", help="allow the import of the model's own backbone")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change how the input is read, with data.* (repeatable)",
    )
    cli.add_device_flag(parser)
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    args = _parser().parse_args(argv)
    changes = cli.changes_from(args)
    settings = Settings().override(changes)
    if fixed := [key for key in changes if not key.startswith(("data.", "eval.protect"))]:
        raise InputError(
            f"{fixed[0]} was fixed when the model was trained. Recalibrating can change "
            "eval.protect and data.*."
        )
    if args.input is None and (args.add or args.labels or not settings.eval.protect):
        raise InputError(
            "There is nothing to calibrate on. Give labelled samples after the model, or only "
            "--protect to use the labels that it has."
        )
    folder = cli.output_folder(args.out, "recalibrate")
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{args.out} is not empty. Choose a new --out, so that no model is lost.")

    from pipelines.results.deployed import describe_promise
    from pipelines.runs.deployed import open_predictor, read_new_samples

    predictor = open_predictor(args.model, args.trust, settings.eval.protect)
    lines = [f"Wrote the model {args.out}."]
    if args.input is not None:
        before = len(predictor.calibration_labels)
        samples = read_new_samples(args.input, predictor, settings.data, with_labels=True)
        predictor = predictor.recalibrate(samples, add=args.add)
        new = counted(len(predictor.calibration_labels) - before * args.add, "new label")
        lines.append(
            f"It is calibrated on {new}, {'beside' if args.add else 'in place of'} the earlier "
            f"{before:,}. The input had {counted(len(samples), 'sample')}."
        )
    predictor.save(folder)
    level = predictor.card.eval.alpha, predictor.card.eval.confidence
    lines += describe_promise(predictor, *level, str(args.out))
    print("\n".join([*lines, *(f"Warning: {text}" for text in predictor.level_notices(*level))]))


if __name__ == "__main__":
    cli.run_command(main)
