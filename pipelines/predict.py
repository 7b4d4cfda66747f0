"""Give each new sample its prediction set, from the model of a run or a sweep."""

import argparse
import csv
import json
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from cpjdot.errors import InputError
from cpjdot.files.storage import atomic, write_parquet
from cpjdot.settings import Settings
from pipelines.command.cli import add_device_flag, add_protect_flag, changes_from, run_command
from pipelines.command.output_file import output_file
from pipelines.command.program import program

if TYPE_CHECKING:
    from cpjdot.predictor.predictor import Prediction

logger = logging.getLogger("pipelines.predict")  # as a command, __name__ is "__main__"

# All other settings were fixed when the model was calibrated.
CHANGEABLE = (
    *("eval.alpha", "eval.confidence", "eval.never_empty", "eval.protect"),
    *("data.encoding", "data.feature_columns", "data.root", "data.skip_unreadable"),
    *("data.file_column", "data.exclude", "data.skip_masks"),
)
FIRST_COLUMNS = ["id", "set", "set_size"]
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def parse_args() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog=" ".join(program("pipelines.predict")), description=__doc__, allow_abbrev=False
    )
    parser.add_argument("model", metavar="MODEL", help="a run, sweep or model folder")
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
            print(_printable(sample), _printable(_as_json(names)), sep="\t")
        logger.info("%s", summary)


def write_sets(prediction: "Prediction", path: Path) -> None:
    """A set is a list of names in Parquet, and a JSON list in CSV, so an empty one reads `[]`."""
    import pyarrow as pa

    frame = prediction.to_frame()
    if path.suffix.lower() == ".parquet":
        table = pa.Table.from_pandas(frame.drop(columns="set"), preserve_index=False)
        sets = pa.array(prediction.sets, pa.list_(pa.string()))
        write_parquet(path, table.add_column(1, "set", sets))
        return
    frame["set"] = frame["set"].map(_as_json)
    frame[["id", "top_class"]] = frame[["id", "top_class"]].map(_not_a_formula)
    with atomic(path) as temporary:
        frame.to_csv(temporary, index=False, quoting=csv.QUOTE_NONNUMERIC)


def _as_json(names: list[str]) -> str:
    return json.dumps(names, ensure_ascii=False)


def _not_a_formula(text: str) -> str:
    """Spreadsheets would run such a cell. A negative whole number is harmless, and stays."""
    dangerous = text.startswith(FORMULA_STARTS) and not text.removeprefix("-").isdecimal()
    return f"'{text}" if dangerous else text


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
