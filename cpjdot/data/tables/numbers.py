"""Numbers written as text, with a decimal point or a decimal comma."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

Mark = Literal[".", ","]
MARKS: tuple[Mark, ...] = (".", ",")

_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$"


def decimal_mark(columns: Iterable[pa.ChunkedArray]) -> Mark | None:
    """The decimal mark of a table's columns of text, or None if its numbers leave that open."""
    columns = list(columns)
    if not any(_holds(cells, ",") for cells in columns):
        return "."
    present = {mark for mark in MARKS if any(_holds(cells, mark) for cells in columns)}
    proven: set[Mark] = set()
    for cells in map(_tidy, columns):
        point, comma = _read(cells, "."), _read(cells, ",")
        for mark, own, other in zip(MARKS, (point, comma), (comma, point), strict=True):
            if pc.any(pc.and_(pc.is_valid(own), pc.is_null(other))).as_py():
                proven.add(mark)
        if proven >= present:
            break
    return proven.pop() if len(proven) == 1 else None


def parse_numbers(cells: pa.ChunkedArray, mark: Mark | None) -> pa.ChunkedArray:
    """Floats, with null for what is no number. With no `mark`, `1,234` is null too."""
    with suppress(pa.ArrowInvalid):  # plain columns, the usual case, need no patterns
        if mark == ".":
            return cells.cast(pa.float64())
        if mark == "," and not _holds(cells, "."):
            return pc.replace_substring(cells, ",", ".").cast(pa.float64())
    cells = _tidy(cells)
    if mark is not None:
        return _read(cells, mark)
    point, comma = _read(cells, "."), _read(cells, ",")
    ambiguous = pc.fill_null(pc.not_equal(point, comma), False)
    return pc.if_else(ambiguous, None, pc.coalesce(point, comma))


def _holds(cells: pa.ChunkedArray, mark: Mark) -> bool:
    return bool(pc.any(pc.match_substring(cells, mark)).as_py())


def _tidy(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    cells = pc.replace_substring(pc.utf8_lower(cells), "−", "-")
    for pattern, replacement in (
        (r"^true$", "1"),
        (r"^false$", "0"),
        (r"[ '’\x{a0}\x{202f}\x{2009}](\d{3})\b", r"\1"),  # thousands
    ):
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _read(cells: pa.ChunkedArray, mark: Mark) -> pa.ChunkedArray:
    """The cells as numbers with this decimal mark, where the other mark may part thousands."""
    other = "," if mark == "." else "."
    in_thousands = rf"^[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?$"
    well_formed = pc.or_(
        pc.invert(pc.match_substring(cells, other)), pc.match_substring_regex(cells, in_thousands)
    )
    plain = pc.replace_substring(pc.replace_substring(cells, other, ""), ",", ".")
    is_number = pc.and_(well_formed, pc.match_substring_regex(plain, _PLAIN))
    return pc.if_else(is_number, plain, None).cast(pa.float64())
