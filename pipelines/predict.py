"""Give each new sample its prediction set, from the model of a run or a search."""

import argparse
import logging
from pathlib import Path

from cpjdot.errors import InputError
from cpjdot.settings import Settings
from pipelines.command.cli import add_device_flag, add_protect_flag, changes_from, run_command
from pipelines.command.output_file import output_file
from pipelines.command.program import program

logger = logging.getLogger("pipelines.predict")  # as a command, __name__ is "__main__"

# All other settings were fixed when the model was calibrated.
CHANGEABLE = (
    *("eval.alpha", "eval.confidence", "eval.never_empty", "eval.protect"),
    *("data.encoding", "data.feature_columns", "data.root", "data.skip_unreadable"),
    *("data.file_column", "data.exclude", "data.skip_masks"),
)
FIRST_COLUMNS = ["id", "set", "set_size"]


def parse_args() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog=" ".join(program("pipelines.predict")), description=__doc__, allow_abbrev=False
    )
    parser.add_argument("model", metavar="MODEL", help="a run, search or model folder")
    parser.add_argument("input", metavar="INPUT", help="a table, an image, a folder or a list file")
    parser.add_argument(
        "--out", type=Path, help="a .csv or .parquet file (default: print the sets)"
    )
    parser.add_argument("--alpha", type=float, help="the miss rate (default: the run's eval.alpha)")
    add_protect_flag(parser)
    parser.add_argument(
        "--trust", metavar="MODULE:FACTORY", help="allow the import of the model's own backbone"
    )
    add_device_flag(parser)
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help=f"change one of {', '.join(CHANGEABLE)} (repeatable)",
    )
    return parser.parse_args()


def main() -> None:
    args = parse_args()
    changes = changes_from(args)
    if args.alpha is not None:
        changes["eval.alpha"] = args.alpha
    settings = Settings().override(changes)
    if fixed := [key for key in changes if key not in CHANGEABLE]:
        raise InputError(
            f"{fixed[0]} was fixed when the model was trained and calibrated. "
            f"Predicting can change {', '.join(CHANGEABLE)}."
        )
    out = args.out and output_file(args.out, (".csv", ".parquet"), _holds_sets)

    from pipelines.results.deployed import describe_promise, describe_sets
    from pipelines.results.sets_file import as_json, write_sets
    from pipelines.runs.deployed import open_predictor, read_new_samples

    predictor = open_predictor(args.model, args.trust, settings.eval.protect)
    card, samples = predictor.card, read_new_samples(args.input, predictor, settings.data)
    confidence = (settings if "eval.confidence" in changes else card).eval.confidence
    prediction = predictor.predict(
        samples,
        settings.eval.alpha if "eval.alpha" in changes else None,
        never_empty=settings.eval.never_empty if "eval.never_empty" in changes else None,
        confidence=confidence or 0,
    )
    promise = describe_promise(predictor, prediction.alpha, confidence, args.model)
    summary = "\n".join([*describe_sets(prediction, card), *promise])
    if out:
        write_sets(prediction, out)
        print(f"Wrote {args.out}. {summary}")
    else:
        for sample, names in zip(prediction.ids, prediction.sets, strict=True):
            print(_printable(sample), _printable(as_json(names)), sep="\t")
        logger.info("%s", summary)


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def _holds_sets(path: Path) -> bool:
    if path.suffix.lower() == ".parquet":
        import pyarrow.parquet as pq

        columns = pq.read_schema(path).names
    else:
        with path.open(encoding="utf-8") as file:
            columns = file.readline().replace('"', "").split(",")
    return columns[: len(FIRST_COLUMNS)] == FIRST_COLUMNS


if __name__ == "__main__":
    run_command(main)
