"""CSV and TSV as people and spreadsheets save them, parsed into columns of text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cpjdot.data.limits import check_columns
from cpjdot.errors import InputError
from cpjdot.names import name_key

SEPARATORS = "\t;|,"
SAMPLE_ROWS = 40
CHUNK_CELLS = 1 << 19

# A row with one of these is the header, whatever stands above it.
_KNOWN_HEADER = re.compile(
    r"id|label|path|features|group|split|(isic|image)_id|(file|image)_?(name|path)|(p|logit)_.+"
)
_DECIMAL = re.compile(r"[-+]?\d*[.,]\d+(e[-+]?\d+)?", re.IGNORECASE)

Record = tuple[int, list[str]]  # the number of a row's first line, and its cells


class Grid(NamedTuple):
    """A table's cells, the number of each row, and those of the empty rows and repeated headers."""

    cells: pa.Table
    rows: NDArray[np.int64]
    skipped: tuple[int, ...] = ()


def read_delimited(path: Path, text: Iterable[str]) -> Grid:
    """Parse lines into trimmed cells, with null for blanks. Rows are numbered by first line."""
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 28))  # a cell can hold a whole image
    lines = (line.lstrip("\ufeff").rstrip("\x1a") for line in text)
    sample = _sample(lines)
    if sample and '"[' not in sample[0]:  # refuse before every separator is tried on every line
        check_columns(path, max(map(sample[0].count, SEPARATORS)) + 1)
    separator = max(SEPARATORS, key=lambda candidate: _fit(sample, candidate))
    return tabulate(path, _records(path, chain(sample, lines), separator))


def tabulate(path: Path, records: Iterable[Record]) -> Grid:
    """Find the header, and return the rows below it as columns."""
    skipped: dict[int, int] = {}  # the width of each such row, by its number

    def kept(rows: Iterable[Record], header: list[str] | None = None) -> Iterator[Record]:
        for line, cells in rows:
            if cells != header and any(map(str.strip, cells)):
                yield line, cells
            else:
                skipped[line] = len(cells)

    filled = kept(records)
    if not (start := list(islice(filled, SAMPLE_ROWS))):
        raise InputError(f"{path} is empty. Give a table with a header and rows.")
    at = _header_position([cells for _, cells in start])
    (top, header), body = start[at], start[at + 1 :]
    check_columns(path, len(header))
    _require_header(path, start[at])
    cells, rows = _columns(path, _names(header, body), kept(chain(body, filled), header))
    # A line without any separator is no row, as in pandas.
    empty = (line for line, width in skipped.items() if line > top and width >= min(len(header), 2))
    return Grid(cells, rows, tuple(sorted(empty)))


def _sample(lines: Iterator[str]) -> list[str]:
    """The first lines, up to `SAMPLE_ROWS` that hold something."""
    sample, filled = [], 0
    for line in lines:
        sample.append("\n" if re.fullmatch(r'"?sep=.\W*', line, re.IGNORECASE) else line)
        filled += bool(line.strip(f"{SEPARATORS} \r\n"))
        if filled == SAMPLE_ROWS:
            break
    return sample


def _fit(sample: list[str], separator: str) -> tuple[bool, float]:
    """How well a separator suits: whether it reveals a known header, and how even the rows are."""
    reader = csv.reader(io.StringIO("".join(sample), newline=""), delimiter=separator)
    try:
        rows = [cells for cells in reader if _filled(cells)]
    except csv.Error:
        return False, 0
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    known = any(len(cells) > 1 and _is_known_header(cells) for cells in rows)
    evenness = max(widths.values(), default=0) / max(len(rows), 1)
    return known, evenness if widths else float(separator == ",") / 2


def _records(path: Path, lines: Iterable[str], separator: str) -> Iterator[Record]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_swallows_rows(c, separator, cells) for c in cells):
                raise csv.Error("a quote opens and runs on over the next rows")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {line}: {error}. Correct the quotes there.") from None


def _swallows_rows(cell: str, separator: str, cells: list[str]) -> bool:
    """A cell may span lines, but one whose later lines look like whole rows has a stray quote."""
    needed = max(len(cells) - 1, 1)
    later = cell.splitlines()[1:]
    is_vector = cell.startswith("[")
    return not is_vector and any(line.count(separator) >= needed for line in later)


def _header_position(rows: list[list[str]]) -> int:
    """Skip titles and notes, which fill fewer cells than the rows of the table do."""
    usual = Counter(_filled(cells) for cells in reversed(rows)).most_common(1)[0][0]
    for at, cells in enumerate(rows):
        if _is_known_header(cells) and _filled(cells) >= usual - 1:
            return at
    for at, cells in enumerate(rows):
        lacks_index_name = not cells[0].strip() and _filled(cells) == usual - 1
        if _filled(cells) >= usual or lacks_index_name or _is_known_header(cells):
            return at
    return 0


def _require_header(path: Path, record: Record) -> None:
    line, cells = record
    if any(_DECIMAL.fullmatch(cell.strip()) for cell in cells) and not _is_known_header(cells):
        raise InputError(
            f"{path} has no header: row {line} already holds decimal numbers. "
            "Add a first row that names the columns."
        )


def _names(header: list[str], body: list[Record]) -> list[str]:
    names = [name.strip() for name in header]
    if names[0].startswith("# "):  # as numpy.savetxt writes it
        names[0] = names[0][2:]
    # R numbers the rows in a first column that the header does not mention.
    if len(body) > 1 and all(
        len(cells) == len(names) + 1 and cells[0] == str(at) and cells[-1]
        for at, (_, cells) in enumerate(body, 1)
    ):
        return ["", *names]
    return names


def _columns(
    path: Path, names: list[str], records: Iterator[Record]
) -> tuple[pa.Table, NDArray[np.int64]]:
    """Convert a chunk at a time, since Python's strings take ten times the room of Arrow's."""
    width = len(names)
    chunks: list[list[pa.Array]] = [[] for _ in names]
    lines: list[int] = []
    while chunk := list(islice(records, CHUNK_CELLS // width + 1)):
        lines.extend(line for line, _ in chunk)
        rows = [_fitted(path, record, width) for record in chunk]
        # One call for all columns, as a wide table would spend its time on calls.
        by_column = list(chain.from_iterable(zip(*rows, strict=True)))
        cells = trimmed(pa.array(by_column, pa.string()))
        for at, column in enumerate(chunks):
            column.append(cells.slice(at * len(rows), len(rows)))
    columns = [pa.chunked_array(column, pa.string()) for column in chunks]
    return pa.table(columns, names=names), np.array(lines, dtype=np.int64)


def trimmed(cells: pa.Array) -> pa.Array:
    """Text without the spaces around it, and null where nothing is left."""
    cells = pc.utf8_trim(cells, " \t\r\n\xa0\u2009\u200b\u202f\u3000\ufeff")
    return pc.if_else(pc.equal(cells, ""), None, cells)


def _fitted(path: Path, record: Record, width: int) -> list[str]:
    line, cells = record
    if len(cells) == width:
        return cells
    if _filled(cells[width:]):
        raise InputError(
            f"{path}, row {line} has {len(cells)} cells, and the header has {width}. Put quotes "
            "around values that hold the separator, such as numbers with a decimal comma."
        )
    return cells[:width] + [""] * (width - len(cells))


def _filled(cells: list[str]) -> int:
    return sum(1 for cell in cells if cell.strip())


def _is_known_header(cells: list[str]) -> bool:
    return any(_KNOWN_HEADER.fullmatch(name_key(cell)) for cell in cells)
