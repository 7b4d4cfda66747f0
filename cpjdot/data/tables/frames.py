"""Data frames and the text of requests, as the tables that the same cells in a file would give."""

import io
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cpjdot.data.limits import check_columns
from cpjdot.data.tables.delimited import read_delimited
from cpjdot.data.tables.files import plain_columns, with_named_columns
from cpjdot.data.tables.table import Table


def is_frame(value: Any) -> bool:
    """Tell whether this is a table of pandas, polars, Arrow or a library that speaks Arrow."""
    is_arrow = hasattr(value, "__arrow_c_stream__") and hasattr(value, "columns")
    return is_arrow or isinstance(value, pd.DataFrame)


def has_column_names(frame: Any) -> bool:
    """Tell whether this is a pandas frame whose columns are not merely numbered in rising order."""
    if not isinstance(frame, pd.DataFrame):
        return False
    return not (isinstance(frame.columns, pd.RangeIndex) and frame.columns.is_monotonic_increasing)


def as_pandas(frame: Any) -> pd.DataFrame:
    """Convert any frame to pandas. Whole numbers stay whole beside gaps, and categories stay so."""
    if isinstance(frame, pd.DataFrame):
        return frame
    cells = pa.table(frame)
    converted = plain_columns(cells).to_pandas(integer_object_nulls=True)
    converted.columns = cells.column_names
    declared = [field.name for field in cells.schema if pa.types.is_dictionary(field.type)]
    return converted.astype(dict.fromkeys(declared, "category")) if declared else converted


def frame_table(frame: pd.DataFrame, name: str, keep: Collection[str] = ()) -> Table:
    """Convert a frame. Its index names the rows, and a named one is also a column.

    Columns that only number the rows are dropped as in a file, but for those to `keep`.
    """
    check_columns(name, frame.shape[1])
    levels = [n for n in frame.index.names if isinstance(n, str) and n not in frame.columns]
    names = [str(column).strip() for column in (*frame.columns, *levels)]
    named_index = (_column(frame.index.get_level_values(n).to_series()) for n in levels)
    columns = [*_columns(frame), *named_index]
    declared = [isinstance(kind, pd.CategoricalDtype) for kind in frame.dtypes]
    table = Table(
        Path(name),
        plain_columns(pa.table(columns, names=names)),
        np.arange(len(frame)),
        metadata={b"pandas": json.dumps({"index_columns": levels}).encode()},
        in_memory=True,
        index=np.fromiter(map(str, frame.index), object),
        categorical=frozenset(n for n, flag in zip(names, declared, strict=False) if flag),
    )
    return with_named_columns(table, keep)


def text_frame(text: str, name: str) -> pd.DataFrame:
    """Parse CSV as a file is parsed. Every cell stays text, and an empty row stays a row."""
    table = Table(Path(name), *read_delimited(Path(name), io.StringIO(text, newline="")))
    frame = table.cells.to_pandas()
    return frame.set_axis(table.positions).reindex(range(len(table) + len(table.skipped)))


def _columns(frame: pd.DataFrame) -> list[pa.Array | pa.ChunkedArray]:
    """Convert the floats as blocks, since taking thousands of columns one by one is slow."""
    converted: dict[int, pa.Array] = {}
    rows = len(frame)
    for kind in (np.float32, np.float64):
        places = np.flatnonzero(frame.dtypes == kind)
        block = pa.array(frame.iloc[:, places].to_numpy(kind).T.ravel(), from_pandas=True)
        converted |= {at: block.slice(n * rows, rows) for n, at in enumerate(places.tolist())}
    every = range(frame.shape[1])
    return [converted[at] if at in converted else _column(frame.iloc[:, at]) for at in every]


def _column(cells: pd.Series) -> pa.Array | pa.ChunkedArray:
    if isinstance(cells.dtype, pd.SparseDtype):
        cells = cells.sparse.to_dense()
    if (
        isinstance(cells.dtype, pd.CategoricalDtype)
        and cells.cat.categories.dtype.kind not in "biuf"
    ):
        cells = cells.astype(object).map(str, na_action="ignore")  # such as the bins of pd.cut
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):  # such as a "?" among numbers
        pairs = zip(cells.tolist(), cells.isna().tolist(), strict=True)
        return pa.array([None if blank else str(cell) for cell, blank in pairs], pa.string())
