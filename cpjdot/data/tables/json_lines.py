"""JSON Lines, or a JSON list of records, as columns of text."""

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


def _is_document(record: dict[str, Any]) -> bool:
    """Whether it holds whole tables or columns, as a COCO file or pandas' default does."""
    return "features" not in record and all(isinstance(v, list | dict) for v in record.values())
