"""The table of prediction sets that `predict` and a run's backlog write."""

import csv
import json
from pathlib import Path

import pyarrow as pa

from cpjdot.files.storage import atomic, write_parquet
from cpjdot.predictor import Prediction

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_sets(prediction: Prediction, path: Path) -> None:
    """Write a set as a list in Parquet, and as a JSON list in CSV, where an empty one is `[]`."""
    frame = prediction.to_frame()
    if path.suffix.lower() == ".parquet":
        table = pa.Table.from_pandas(frame.drop(columns="set"), preserve_index=False)
        sets = pa.array(prediction.sets, pa.list_(pa.string()))
        write_parquet(path, table.add_column(1, "set", sets))
        return
    frame["set"] = frame["set"].map(as_json)
    frame[["id", "top_class"]] = frame[["id", "top_class"]].map(_not_a_formula)
    with atomic(path) as temporary:
        frame.to_csv(temporary, index=False, quoting=csv.QUOTE_NONNUMERIC)


def as_json(names: list[str]) -> str:
    return json.dumps(names, ensure_ascii=False)


def _not_a_formula(text: str) -> str:
    """Spreadsheets would run such a cell. A negative whole number is harmless, and stays."""
    dangerous = text.startswith(FORMULA_STARTS) and not text.removeprefix("-").isdecimal()
    return f"'{text}" if dangerous else text
