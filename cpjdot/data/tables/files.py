"""The one reader of tables: delimited text, Parquet, workbooks and JSON Lines."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cpjdot.data.limits import check_columns
from cpjdot.data.tables import json_lines
from cpjdot.data.tables.delimited import read_delimited
from cpjdot.data.tables.formats import refuse_other_format
from cpjdot.data.tables.table import Table
from cpjdot.data.tables.workbooks import is_workbook, read_workbook
from cpjdot.errors import InputError
from cpjdot.files.storage import check_version, damaged
from cpjdot.files.text import detect_encoding
from cpjdot.names import listing, name_key

# What pandas, R and spreadsheets call a column that only numbers or names the rows.
_INDEX = re.compile(r"|unnamed: \d+(\.\d+)?|__index_level_\d+__|level_0|index|\.\.\.\d+|#", re.I)
# What a spreadsheet calls the rows below its data. A `short` word could as well name a sample.
_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|mean|average|avg|median|variance|s\.?d|std"
    r"|st(d|andard)?[. _]*(dev(iation)?|err(or)?)(\.[sp])?|m(in|ax)imum"
    r"|summe|gesamt|mittelwert|moyenne|somme|suma|promedio"
    r"|(?P<short>n|count|min|max|range|var|sem?|cv|iqr|q[13]|(25|50|75)%))"
    r"\.?\s*(\(.*\)|(±|\+/?-).*)?:?",
    re.I,
)
BATCH_ROWS = 8192


def read_table(path: str | Path, encoding: str | None = None, *, fill_merged: bool = True) -> Table:
    """Read any table, whatever its suffix.

    `encoding` is for legacy code pages. `fill_merged` repeats a workbook's merged cells.
    """
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    with path.open("rb") as file:
        start = file.read(32)
    if path.suffix.lower() in (".parquet", ".pq") or start.startswith(b"PAR1\x15"):
        table = _read_parquet(path)
    elif is_workbook(path, start):
        grid, notices = read_workbook(path, fill_merged=fill_merged)
        table = _without_summary(Table(path, *grid, notices))
    else:
        refuse_other_format(path, start)
        encoding, notices = detect_encoding(path, encoding)
        if path.suffix.lower() in json_lines.SUFFIXES or start.startswith((b'{"', b"[{")):
            table = Table(path, *json_lines.read_json_lines(path, encoding), notices=notices)
        else:
            with path.open(encoding=encoding, newline="") as text:
                table = _without_summary(Table(path, *read_delimited(path, text), notices))
    if not len(table):
        raise InputError(f"{path} has a header and no rows. Add some, or check the path.")
    return with_named_columns(table)


def with_named_columns(table: Table, keep: Collection[str] = ()) -> Table:
    """Drop the index columns that are not to `keep`, and refuse two columns of one name."""
    table = _without_index(table, keep)
    if repeated := [name for name, count in Counter(table.columns).items() if count > 1]:
        raise InputError(f"{table.path} has several columns named '{repeated[0]}'. Rename them.")
    return table


def plain_columns(cells: pa.Table) -> pa.Table:
    """Trim the headers, and give each column a type that Arrow's functions on text accept."""

    def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
        if pa.types.is_dictionary(column.type):
            values = (plain(pa.chunked_array([c.dictionary])) for c in column.chunks)
            parts = [v.take(c.indices) for v, c in zip(values, column.chunks, strict=True)]
            return pa.chunked_array([c for p in parts for c in p.chunks]) if parts else column
        return column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column

    return pa.table(list(map(plain, cells.columns)), names=[n.strip() for n in cells.column_names])


def _read_parquet(path: Path) -> Table:
    try:
        # In batches, since decoding a column of lists takes several times its own room.
        with pq.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20) as file:
            check_columns(path, len(file.schema_arrow))
            cells = pa.Table.from_batches(file.iter_batches(BATCH_ROWS), file.schema_arrow)
    except (pa.ArrowException, OSError) as error:
        raise damaged(path, f"it is not a whole Parquet file: {error}".strip()) from None
    metadata = cells.schema.metadata or {}
    version = metadata.get(b"format_version", b"")
    if version.isdigit():
        check_version(path, int(version))
    table = Table(path, plain_columns(cells), np.arange(1, len(cells) + 1), metadata=metadata)
    columns = table.cells.columns
    if columns and all(column.null_count for column in columns):
        return table.filter(np.any([column.is_valid().to_numpy() for column in columns], axis=0))
    return table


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


def _without_index(table: Table, keep: Collection[str]) -> Table:
    """Drop columns with no name of their own. One that names the rows serves as a missing `id`."""
    names = table.columns
    kept = {}
    for at, (name, cells) in enumerate(zip(names, table.cells.columns, strict=True)):
        if not _INDEX.fullmatch(name) or name in keep:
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
