"""The one reader of CSV, TSV and Parquet tables."""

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
import pyarrow.parquet as pq
from numpy.typing import DTypeLike, NDArray

from cpjdot.data.readers.delimited import CHUNK_CELLS, read_delimited, trimmed
from cpjdot.data.readers.numbers import MARKS, Mark, decimal_mark, parse_numbers
from cpjdot.errors import InputError
from cpjdot.files.storage import check_version, damaged
from cpjdot.files.text import detect_encoding
from cpjdot.names import counted, listing, name_key

# What pandas, R and spreadsheets call a column that only numbers or names the rows.
_INDEX = re.compile(r"|unnamed: \d+(\.\d+)?|__index_level_\d+__|level_0|index|\.\.\.\d+|#", re.I)
_PLAIN_NUMBER = re.compile(r"-?\d+([.,]\d+)?")
# What a spreadsheet calls the rows below its data. A `short` word could as well name a sample.
_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|mean|average|avg|median|variance|s\.?d|std"
    r"|st(d|andard)?[. _]*(dev(iation)?|err(or)?)(\.[sp])?|m(in|ax)imum"
    r"|summe|gesamt|mittelwert|moyenne|somme|suma|promedio"
    r"|(?P<short>n|count|min|max|range|var|sem?|cv|iqr|q[13]|(25|50|75)%))"
    r"\.?\s*(\(.*\)|(±|\+/?-).*)?:?",
    re.I,
)


@dataclass(frozen=True)
class Table:
    """A file's cells. `rows` holds each row's number in the file, for messages.

    `columns` are the headers as written, trimmed. Blank rows and index columns are gone.
    `metadata` is that of a Parquet file.
    """

    path: Path
    cells: pa.Table
    rows: NDArray[np.int64]
    notices: tuple[str, ...] = ()
    metadata: Mapping[bytes, bytes] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def columns(self) -> list[str]:
        return self.cells.column_names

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

    def is_numeric(self, column: str) -> bool:
        """Whether any cell of the column holds a number."""
        cells = self.cells[column]
        if self._is_text(column) and _PLAIN_NUMBER.fullmatch(cells[0].as_py() or ""):
            return True
        return any(self._floats(column, mark).null_count < len(self) for mark in MARKS)

    def integers(self, column: str) -> NDArray[np.float64] | None:
        """A column's values, if all are whole numbers."""
        if re.search(r"[.,]\d*[1-9]\d*$", str(self.cells[column][0])):
            return None  # spares parsing most feature columns
        values = self._floats(column, ".").to_numpy()
        return values if np.isfinite(values).all() and (values == values.round()).all() else None

    def numbers(self, columns: Sequence[str], dtype: DTypeLike = np.float32) -> NDArray:
        """The matrix [rows, columns]. Blanks, text, NaN and infinities are refused by place."""
        mark = decimal_mark(self.cells[name] for name in columns if self._is_text(name))
        matrix = np.empty((len(self), len(columns)), dtype)
        with np.errstate(over="ignore"):
            for position, column in enumerate(columns):
                matrix[:, position] = self._floats(column, mark).to_numpy()
        finite = np.isfinite(matrix)
        if not finite.all():
            row, at = np.unravel_index(finite.argmin(), finite.shape)
            others = finite.size - finite.sum() - 1
            more = f" {counted(others, 'other cell')} cannot be used either." if others else ""
            raise InputError(self._complaint(int(row), columns[int(at)], mark) + more)
        return matrix

    def vectors(self, column: str) -> NDArray[np.float32]:
        """The matrix [rows, width] of a column that holds a list of numbers in each cell."""
        lists = self.cells[column]
        if self._is_text(column):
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
            one_per_row = Table(self.path, values, self.rows[block].repeat(width))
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

    def _is_text(self, column: str) -> bool:
        return self.cells[column].type in (pa.string(), pa.large_string())

    def _floats(self, column: str, mark: Mark | None) -> pa.ChunkedArray:
        cells = self.cells[column]
        if self._is_text(column):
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
        if mark is None and self._floats(column, ".")[row].is_valid:
            return (
                f"{place} holds {cell}, where the mark could part decimals or thousands. Write "
                "all numbers with a decimal point and no thousands separator."
            )
        return f"{place} holds {str(cell)[:40]!r}. Give a finite number, or remove the row."


def read_table(path: str | Path, encoding: str | None = None) -> Table:
    """Read Parquet or delimited text, whatever the suffix. `encoding` is for legacy code pages."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    if _is_parquet(path):
        table = _read_parquet(path)
    else:
        encoding, notices = detect_encoding(path, encoding)
        table = _without_summary(Table(path, *read_delimited(path, encoding), notices))
    if not len(table):
        raise InputError(f"{path} has a header and no rows. Add some, or check the path.")
    table = _without_index(table)
    if len(set(table.columns)) < len(table.columns):
        repeated = next(name for name in table.columns if table.columns.count(name) > 1)
        raise InputError(f"{path} has several columns named '{repeated}'. Rename them.")
    return table


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in (".parquet", ".pq") or file.read(5) == b"PAR1\x15"


def _read_parquet(path: Path) -> Table:
    try:
        with pq.ParquetFile(path) as file:
            cells = file.read()
    except (pa.ArrowException, OSError) as error:
        raise damaged(path, f"it is not a whole Parquet file: {error}".strip()) from None
    metadata = cells.schema.metadata or {}
    version = metadata.get(b"format_version", b"")
    if version.isdigit():
        check_version(path, int(version))
    columns = [
        column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
        for column in cells.columns
    ]
    cells = pa.table(columns, names=[name.strip() for name in cells.column_names])
    rows = np.arange(1, len(cells) + 1)
    if columns and all(column.null_count for column in columns):
        filled = np.any([column.is_valid().to_numpy() for column in columns], axis=0)
        cells, rows = cells.filter(filled), rows[filled]
    return Table(path, cells, rows, metadata=metadata)


def _without_summary(table: Table) -> Table:
    """Drop the last rows if they are called `Total`, `Mean`, `SD` or the like."""
    end = len(table)
    titles: list[re.Match[str]] = []
    while end > 1 and (title := _summary_title(table, end - 1)):
        end, titles = end - 1, [title, *titles]
    if not titles:
        return table
    rows = listing(
        f"row {row} ('{title[0]}')" for row, title in zip(table.rows[end:], titles, strict=True)
    )
    if len(titles) == 1 and titles[0]["short"]:
        return table.noting(
            f"{table.path}: {rows} is taken for a sample. If it sums up the others, remove it."
        )
    notice = f"{table.path}: left out as totals or other statistics: {rows}."
    return replace(table, cells=table.cells[:end], rows=table.rows[:end]).noting(notice)


def _summary_title(table: Table, row: int) -> re.Match[str] | None:
    """Such a word as the row's first cell, id or label, unless it is a value like any other."""
    filled = [
        (name, cells)
        for name, cells in zip(table.columns, table.cells.columns, strict=True)
        if cells[row].is_valid
    ]
    for at, (name, cells) in enumerate(filled):
        if at == 0 or name_key(name) in ("id", "label"):
            title = _SUMMARY.fullmatch(cells[row].as_py())
            if title and pc.sum(pc.equal(cells, title[0])).as_py() == 1:
                return title
    return None


def _without_index(table: Table) -> Table:
    """Drop columns with no name of their own. One that names the rows serves as a missing `id`."""
    names = table.columns
    kept = {}
    for at, (name, cells) in enumerate(zip(names, table.cells.columns, strict=True)):
        if not _INDEX.fullmatch(name):
            kept[at] = name
        elif cells.null_count < len(table):
            alone = replace(table, cells=pa.table({"id": cells}))
            has_id = table.find("id") or "id" in kept.values()
            if not has_id and _names_rows(alone):
                kept[at] = "id"
            else:
                title = f"the index column '{name}'" if name else f"the unnamed column {at + 1}"
                table = table.noting(f"{table.path}: {title} is left out.")
    return replace(table, cells=table.cells.select(list(kept)).rename_columns(list(kept.values())))


def _names_rows(table: Table) -> bool:
    cells = table.cells["id"]
    distinct = not cells.null_count and pc.count_distinct(cells).as_py() == len(table)
    return distinct and not table.is_numeric("id")
