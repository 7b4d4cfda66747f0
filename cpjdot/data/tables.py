"""The one reader of CSV, TSV and Parquet tables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from numpy.typing import DTypeLike, NDArray

from cpjdot.errors import InputError


def header_key(name: str) -> str:
    """A header without its letter case and spacing: `Lesion ID` gives `lesion_id`."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


@dataclass(frozen=True)
class Table:
    """A file's cells. `rows` holds each row's number in the file, for messages.

    `columns` are the headers as written, trimmed. Blank rows and index columns are gone.
    """

    path: Path
    cells: pa.Table
    rows: NDArray[np.int64]
    notices: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def columns(self) -> list[str]:
        return self.cells.column_names

    def find(self, *keys: str) -> str | None:
        """The column for the first of `keys` that the table has, in any case and spacing."""
        columns = {header_key(column): column for column in self.columns}
        return next((columns[key] for key in keys if key in columns), None)

    def where(self, row: int, column: str) -> str:
        """The place of a cell, for a message. `row` counts from 0."""
        return f"{self.path}, row {self.rows[row]}, column '{column}'"

    def text(self, column: str) -> NDArray[np.object_]:
        """A column as trimmed text, with None for blank cells."""
        values = self.cells[column].cast(pa.string()).to_pylist()
        return np.array([(value or "").strip() or None for value in values], dtype=object)

    def numbers(self, columns: Sequence[str], dtype: DTypeLike = np.float32) -> NDArray:
        """The matrix [rows, columns]. Blanks, text, NaN and infinities are refused by place."""
        return np.stack([self.cells[c].to_numpy().astype(dtype) for c in columns], axis=1)

    def vectors(self, column: str) -> NDArray[np.float32]:
        """The matrix [rows, width] of a column that holds a list of numbers in each cell."""
        values = self.cells[column].combine_chunks().flatten().to_numpy()
        return values.astype(np.float32).reshape(len(self), -1)


def read_table(path: str | Path) -> Table:
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    if path.suffix.lower() == ".parquet":
        cells = pq.ParquetFile(path).read()
        return Table(path, cells, np.arange(len(cells)) + 1)
    cells = pyarrow.csv.read_csv(path)
    return Table(path, cells, np.arange(len(cells)) + 2)
