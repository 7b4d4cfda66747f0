"""Draw a random sample of the target, and label it on a local page or in a spreadsheet."""

import argparse
import logging
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from cpjdot.errors import InputError
from cpjdot.files.paths import shortened
from cpjdot.names import counted
from cpjdot.settings import Settings
from pipelines.command import cli
from pipelines.command.program import program

if TYPE_CHECKING:
    from pipelines.label.sheet import Sheet

logger = logging.getLogger("pipelines.label")

DEFAULT_COUNT = 100


def parse_args(argv: list[str] | None) -> argparse.Namespace:
    parser = cli.new_parser("pipelines.label", __doc__)
    cli.add_data_flags(parser)
    add = parser.add_argument
    add(
        "--count",
        type=cli.positive_int,
        metavar="N",
        help=f"samples in all; a larger number adds to the draw (default: {DEFAULT_COUNT})",
    )
    add("--no-page", action="store_true", help="only write the sheet")
    add("--port", type=_port, default=0, metavar="N", help="for the page (default: a free one)")
    return parser.parse_args(argv)


def main(argv: list[str] | None = None) -> None:
    args = parse_args(argv)
    settings = cli.settings_from(args)
    sheet = draw_sheet(settings, args.count)
    print(_progress(sheet), flush=True)
    if not args.no_page:
        from pipelines.label.page import serve

        serve(sheet, settings.model, args.port)
        print(f"\n{_progress(sheet)}")
    elif None in sheet.answers():
        print(
            f"Fill in its label column from the top, with {sheet.cannot_tell} where you cannot "
            f"tell. The classes are: {', '.join(sheet.classes)}."
        )
    print(f"Then train:\n  {shlex.join(_training_command(args))}")


def draw_sheet(settings: Settings, count: int | None) -> "Sheet":
    """Start or extend the draw of the last of `data.label_files`, and write it there."""
    path = _sheet_path(settings)

    from cpjdot.data.splitting.draws import Draw, read_draw, record_path, write_draw
    from pipelines.label.sheet import Sheet, read_target

    record = record_path(path)
    before = read_draw(record) if record.exists() else Draw(settings.seed)
    classes, target = read_target(settings)
    if before.ids and set(before.ids).isdisjoint(target.ids):
        raise InputError(
            f"{path} was drawn from other data: {target.name} has none of its samples. Correct "
            "--target, or give --labels a new file."
        )
    count = count or len(before.ids) or DEFAULT_COUNT
    draw = before.extended(target, count)
    if len(draw.ids) < count:
        unit = "sample" if target.groups is None else "group"
        logger.info("The draw is complete, with all %s.", counted(len(draw.ids), unit))
    elif len(draw.ids) > count:
        logger.info("The draw keeps the %s that it has.", counted(len(draw.ids), "sample"))
    sheet = Sheet(path, classes, target, draw.ids, settings.data)
    sheet.answers()  # a sheet that cannot be read is refused before anything is written
    write_draw(record, draw)
    sheet.write()
    return sheet


def _sheet_path(settings: Settings) -> Path:
    if not settings.data.label_files:
        raise InputError("Name the sheet to write, as in --labels labels.csv.")
    path = Path(settings.data.label_files[-1])
    if path.suffix.lower() != ".csv" or path.is_dir():
        raise InputError(
            f"The last --labels is the sheet to write, and {path} is no .csv file. End with one, "
            f"such as --labels {path.stem}.csv."
        )
    return path


def _progress(sheet: "Sheet") -> str:
    answers = sheet.answers()
    done, unsure = len(answers) - answers.count(None), answers.count(sheet.cannot_tell)
    text = f"{shortened(sheet.path)}: {done:,} of {counted(len(answers), 'drawn sample')} answered"
    return f'{text}, {unsure:,} with "cannot tell".' if unsure else f"{text}."


def _training_command(args: argparse.Namespace) -> list[str]:
    command = [*program("pipelines.train"), "--config", args.config or "auto"]
    for flag in ("source", "target", "labels", "protect", "set"):
        values = getattr(args, flag) or []
        for value in [values] if isinstance(values, str) else values:
            command += [f"--{flag}", value]
    return command + ["--random-labels"] * args.random_labels


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"needs a number up to 65535, not {text!r}")
    return int(text)


if __name__ == "__main__":
    cli.run_command(main)
