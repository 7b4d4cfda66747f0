"""A table's cells as text, numbers or vectors, with messages that name a faulty cell."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray

from cpjdot.data.tables.delimited import CHUNK_CELLS, trimmed
from cpjdot.data.tables.numbers import MARKS, Mark, decimal_mark, parse_numbers
from cpjdot.errors import InputError
from cpjdot.names import BLANKS, counted, listing, name_key

_NUMBER_SIGN = r"(?i)\d|true|false|inf"
_PLAIN_NUMBER = re.compile(r"-?\d+([.,]\d+)?")


@dataclass(frozen=True)
class Table:
    """A file's cells. `rows` holds each row's number in the file, for messages.

    `columns` are the headers as written, trimmed. Blank rows and index columns are gone.
    `skipped` numbers the rows below the header that are gone. `metadata` is a Parquet file's.

    A table `in_memory` came from a frame or a request. Its `path` is only a name, it keeps every
    row, and no error quotes its cells. It may have an `index` that names its rows, and columns
    whose type declares them `categorical`.
    """

    path: Path
    cells: pa.Table
    rows: NDArray[np.int64]
    skipped: tuple[int, ...] = ()
    notices: tuple[str, ...] = ()
    metadata: Mapping[bytes, bytes] = field(default_factory=dict)
    in_memory: bool = False
    index: NDArray[np.object_] | None = None
    categorical: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def columns(self) -> list[str]:
        return self.cells.column_names

    @property
    def positions(self) -> NDArray[np.int64]:
        """Each row's place below the header, counted from 0 and with the skipped rows."""
        return np.arange(len(self)) + np.searchsorted(self.skipped, self.rows)

    def filter(self, kept: NDArray[np.bool_]) -> Self:
        """Keep these rows of a file, and note the others as skipped."""
        skipped = tuple(sorted([*self.skipped, *self.rows[~kept].tolist()]))
        return replace(self, cells=self.cells.filter(kept), rows=self.rows[kept], skipped=skipped)

    @cached_property
    def index_columns(self) -> list[str]:
        """The columns that pandas saved from a named index."""
        try:
            names = json.loads(self.metadata[b"pandas"])["index_columns"]
            return [name.strip() for name in names if isinstance(name, str)]
        except (KeyError, TypeError, ValueError):
            return []

    def find(self, *keys: str) -> str | None:
        """The column for the first of `keys` that the table has, in any case and spacing."""
        for key in keys:
            matches = self._columns_by_key.get(name_key(key), [])
            if len(matches) > 1:
                raise InputError(
                    f"{self.path} has the columns {listing(matches)}, and any of them could be "
                    f"the {key}. Rename or remove all but one."
                )
            if matches:
                return matches[0]
        return None

    def where(self, row: int, column: str) -> str:
        """The place of a cell, for a message. `row` counts from 0."""
        return f"{self.path}, row {self.rows[row]}, column '{column}'"

    def text(self, column: str) -> NDArray[np.object_]:
        """A column as trimmed text, with None for blank cells."""
        cells = self.cells[column]
        if pa.types.is_floating(cells.type):
            cells = pc.if_else(pc.is_nan(cells.cast(pa.float64())), None, cells)
        try:
            return trimmed(cells.cast(pa.string())).to_numpy()
        except pa.ArrowException:
            raise InputError(
                f"{self.path}, column '{column}' holds {cells.type}. Give one name in each cell."
            ) from None

    def is_text(self, column: str) -> bool:
        return self.cells[column].type in (pa.string(), pa.large_string())

    def is_flat(self, column: str) -> bool:
        """Whether each cell holds one value, and no list, record or file."""
        kind = self.cells[column].type
        return not (pa.types.is_nested(kind) or kind in (pa.binary(), pa.large_binary()))

    def is_numeric(self, column: str) -> bool:
        """Whether any cell of the column holds a number."""
        cells = self.cells[column]
        if self.is_text(column) and _PLAIN_NUMBER.fullmatch(cells[0].as_py() or ""):
            return True
        if (
            self.is_text(column)
            and not pc.any(pc.match_substring_regex(cells, _NUMBER_SIGN)).as_py()
        ):
            return False  # a column of words with a `nan` among them
        return any(self._floats(column, mark).null_count < len(self) for mark in MARKS)

    def holds_codes(self, column: str) -> bool:
        """Tell whether numbers in a column of text are mixed with words, or padded with zeros."""
        if not self.is_text(column):
            return False
        if pc.any(pc.match_substring_regex(self.cells[column], r"^0\d+$")).as_py():
            return True
        unread = [self._floats(column, mark).is_null().to_numpy() for mark in MARKS]
        return bool((np.all(unread, axis=0) & ~self._missing(column)).any())

    def integers(self, column: str) -> NDArray[np.float64] | None:
        """A column's values, if all are whole numbers."""
        if re.search(r"[.,]\d*[1-9]\d*$", str(self.cells[column][0])):
            return None  # spares parsing most feature columns
        values = self._floats(column, ".").to_numpy()
        return values if np.isfinite(values).all() and (values == values.round()).all() else None

    def numbers(
        self, columns: Sequence[str], dtype: DTypeLike = np.float32, *, allow_missing: bool = False
    ) -> NDArray:
        """The matrix [rows, columns]. Text and infinities are refused by place.

        So are blanks, `NA` and the like, unless they are allowed, and become NaN.
        """
        mark = decimal_mark(self.cells[name] for name in columns if self.is_text(name))
        matrix = np.empty((len(self), len(columns)), dtype)
        with np.errstate(over="ignore"):
            for position, column in enumerate(columns):
                matrix[:, position] = self._floats(column, mark).to_numpy()
        finite = np.isfinite(matrix)
        if allow_missing:
            for position in np.flatnonzero(~finite.all(0)).tolist():
                finite[:, position] |= self._missing(columns[position])
        if not finite.all():
            row, at = np.unravel_index(finite.argmin(), finite.shape)
            others = finite.size - finite.sum() - 1
            more = f" {counted(others, 'other cell')} cannot be used either." if others else ""
            if allow_missing and self.is_text(columns[int(at)]):
                more += " If the column holds categories, name it in data.categorical."
            raise InputError(self._complaint(int(row), columns[int(at)], mark) + more)
        return matrix

    def vectors(self, column: str) -> NDArray[np.float32]:
        """The matrix [rows, width] of a column that holds a list of numbers in each cell."""
        lists = self.cells[column]
        if self.is_text(column):
            bare = pc.utf8_trim(lists, "[](){} \n")
            lists = pc.split_pattern_regex(bare, self._separator(column, bare))
        elif not pa.types.is_nested(lists.type) or pa.types.is_struct(lists.type):
            raise InputError(
                f"{self.path}, column '{column}' holds no lists. Give a list of numbers in each "
                "cell, or rename the column."
            )
        widths = pc.fill_null(pc.list_value_length(lists), 0).to_numpy()
        width = max(int(np.bincount(widths).argmax()), 1)
        if len(uneven := np.flatnonzero(widths != width)):
            raise InputError(
                f"{self.where(uneven[0], column)} has {counted(widths[uneven[0]], 'number')} "
                f"instead of {width}. Give every row the same number of features."
            )
        step = CHUNK_CELLS // width + 1
        matrix = np.empty((len(self), width), np.float32)
        for block in (slice(start, start + step) for start in range(0, len(self), step)):
            values = pa.table({column: pc.list_flatten(lists[block])})
            one_per_row = replace(self, cells=values, rows=self.rows[block].repeat(width))
            matrix[block] = one_per_row.numbers([column]).reshape(-1, width)
        return matrix

    def noting(self, notice: str) -> Self:
        return replace(self, notices=(*self.notices, notice))

    @cached_property
    def _columns_by_key(self) -> dict[str, list[str]]:
        by_key: dict[str, list[str]] = {}
        for column in self.columns:
            by_key.setdefault(name_key(column), []).append(column)
        return by_key

    def _separator(self, column: str, cells: pa.ChunkedArray) -> str:
        """What parts the numbers of lists. Beside semicolons or spaces, `0,5` is one number."""

        def found(pattern: str) -> pa.ChunkedArray:
            return pc.match_substring_regex(cells, pattern)

        def holds(pattern: str) -> bool:
            return bool(pc.any(found(pattern)).as_py())

        if holds(r"\d,\d"):
            if holds(";"):
                return r"\s*;\s*"
            if holds(r"[^,\s]\s+[^,\s]"):
                return r"\s+"
            if not holds(r"\.") and holds(mixed := r"\d,\d.*, |, .*\d,\d"):
                raise InputError(
                    f"{self.where(pc.index(found(mixed), True).as_py(), column)} has commas that "
                    "could part decimals or numbers. Write decimal points, or part the numbers "
                    "with semicolons."
                )
        return r"\s*[,;]\s*|\s+"

    def _missing(self, column: str) -> NDArray[np.bool_]:
        cells = self.cells[column]
        missing = cells.is_null(nan_is_null=True)
        if self.is_text(column):
            words = [
                w for w in cells.unique().to_pylist() if w is None or name_key(w) in {*BLANKS, ""}
            ]
            missing = pc.is_in(cells, pa.array(words, cells.type))
        return missing.to_numpy()

    def _floats(self, column: str, mark: Mark | None) -> pa.ChunkedArray:
        cells = self.cells[column]
        if self.is_text(column):
            return parse_numbers(cells, mark)
        kinds = (
            pa.types.is_integer,
            pa.types.is_floating,
            pa.types.is_decimal,
            pa.types.is_boolean,
        )
        if any(is_kind(cells.type) for is_kind in kinds):
            return cells.cast(pa.float64(), safe=False)
        return pa.chunked_array([pa.nulls(len(cells), pa.float64())])

    def _complaint(self, row: int, column: str, mark: Mark | None) -> str:
        place, cell = self.where(row, column), self.cells[column][row].as_py()
        if cell is None:
            return f"{place} is blank. Fill in a number, or remove the row."
        shown = f"{str(cell)[:40]!r}"
        if self.in_memory:
            cell = shown = "a value that cannot be used"
        if mark is None and self._floats(column, ".")[row].is_valid:
            return (
                f"{place} holds {cell}, where the mark could part decimals or thousands. Write "
                "all numbers with a decimal point and no thousands separator."
            )
        return f"{place} holds {shown}. Give a finite number, or remove the row."
