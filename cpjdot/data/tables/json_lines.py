"""JSON Lines, a JSON list of records, or an annotation tool's JSON, as columns of text."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cpjdot.data.tables.delimited import trimmed
from cpjdot.errors import InputError

SUFFIXES = (".jsonl", ".ndjson", ".json")
_REMEDY = 'Write one record on each line, such as {"file_name": "1.png", "label": "cat"}.'


def read_json_lines(path: Path, encoding: str) -> tuple[pa.Table, NDArray[np.int64]]:
    """Trimmed cells, with null for blanks, and the number of each record's line or place."""
    rows: list[int] = []
    columns: dict[str, dict[int, str]] = {}
    for row, record in _records(path, path.read_text(encoding).lstrip("\ufeff")):
        record = _studio_record(record)
        if not isinstance(record, dict) or (not rows and _is_document(record)):
            raise InputError(f"{path} is JSON, but row {row} is no record of a sample. {_REMEDY}")
        rows.append(row)
        for key, value in record.items():
            cells = columns.setdefault(key.strip(), {})
            if value is not None:
                cells[row] = value if isinstance(value, str) else json.dumps(value)
    if not columns:
        raise InputError(f"{path} is empty. {_REMEDY}")
    arrays = [trimmed(pa.array(map(cells.get, rows), pa.string())) for cells in columns.values()]
    return pa.table(arrays, names=list(columns)), np.array(rows, dtype=np.int64)


def _records(path: Path, text: str) -> Iterator[tuple[int, Any]]:
    if labels := _fiftyone_records(text):
        yield from enumerate(labels, 1)
        return
    line = 0
    try:
        if text.lstrip().startswith("["):
            yield from enumerate(json.loads(text), 1)
            return
        for line, content in enumerate(text.split("\n")):
            if content.strip():
                yield line + 1, json.loads(content)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {line + error.lineno} is not a whole JSON record: {error.msg}. {_REMEDY}"
        ) from None


def _fiftyone_records(text: str) -> list[dict[str, Any]]:
    """Turn FiftyOne's `labels.json` for classification into records. Other text gives none."""
    names: dict[Any, str]
    try:
        document = json.loads(text) if text.lstrip().startswith("{") else {}
        names, labels = dict(enumerate(document.get("classes") or [])), document["labels"].items()
    except (ValueError, KeyError, AttributeError):
        return []
    records = []
    for file, label in labels:
        label = label.get("label") if isinstance(label, dict) else label
        if isinstance(label, list | dict):  # detections, or several tags
            return []
        records.append({"filename": file, "label": names.get(label, label)})
    return records


def _studio_record(record: Any) -> Any:
    """Flatten a task of Label Studio's full JSON export to a row of its CSV export."""
    try:
        done = [one for one in record["annotations"] if not one.get("was_cancelled")]
        values = [result["value"] for one in done for result in one["result"]]
        choices = list(dict.fromkeys(name for v in values for name in v.get("choices", ())))
        choice = {"choices": choices} if len(choices) > 1 else next(iter(choices), None)
        marks = {"id": record["id"], "annotation_id": None, "annotator": None}
        return {**record["data"], **marks, "choice": choice}
    except (KeyError, TypeError, AttributeError):
        return record


def _is_document(record: dict[str, Any]) -> bool:
    """Whether it holds whole tables or columns, as a COCO file or pandas' default does."""
    return "features" not in record and all(isinstance(v, list | dict) for v in record.values())
