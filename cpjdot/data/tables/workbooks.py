"""Excel workbooks, as the columns of text that the same sheet would give as CSV."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from cpjdot.data.tables.delimited import Grid, tabulate
from cpjdot.errors import InputError
from cpjdot.files.storage import damaged
from cpjdot.names import Alert, counted, listing

_MERGED = re.compile(rb"<(\w+:)?mergeCell ")
# A formula that is followed by no value, or by an empty one.
_UNCOMPUTED = re.compile(rb"(</f>|<f [^>]*/>)(</c>|<v ?/>|<v></v>)")


def is_workbook(path: Path, start: bytes) -> bool:
    if not start.startswith(b"PK"):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return path.suffix.lower() in (".xlsx", ".xlsm")


def read_workbook(path: Path, *, fill_merged: bool) -> tuple[Grid, tuple[str, ...]]:
    """Read the longest visible sheet, and return it with notices.

    With `fill_merged`, a cell that is merged over several rows holds for each of them.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which are not needed
            has_merged, has_uncomputed = _scan(path)
            sheets = _visible_sheets(path, fill_merged=fill_merged and has_merged)
            lengths = {name: sum(any(map(str.strip, r)) for r in s) for name, s in sheets.items()}
            title = max(lengths, key=lengths.__getitem__)
            uncomputed = _uncomputed(path, title) if has_uncomputed else []
    except MemoryError:
        raise
    except Exception as error:  # a damaged archive or part raises errors of many types
        raise damaged(path, f"it is not a whole workbook: {error}") from None
    if not (filled := [name for name, length in lengths.items() if length]):
        raise InputError(f"{path} is empty. Give a table with a header and rows.")
    notices = []
    if len(filled) > 1:
        notices.append(
            f"{path}: read the longest sheet, '{title}', of {listing(filled)}. To read another, "
            "save it as a file of its own."
        )
    if uncomputed:
        text = (
            f"{path} has {counted(len(uncomputed), 'formula')} without a stored result, read as "
            f"blank: {listing(uncomputed)}. Open the workbook in a spreadsheet, and save it again."
        )
        notices.append(Alert(text))
    rows = sheets[title]
    while not any(map(str.strip, rows[-1])):  # rows that were only formatted
        rows.pop()
    width = max(map(len, rows))
    padded = (cells + [""] * (width - len(cells)) for cells in rows)
    return tabulate(path, enumerate(padded, 1)), tuple(notices)


def _scan(path: Path) -> tuple[bool, bool]:
    """Look for merged cells and for formulas without results, which both need a slower reading."""
    with zipfile.ZipFile(path) as archive:
        parts = [archive.read(n) for n in archive.namelist() if n.startswith("xl/worksheets/")]
    return any(map(_MERGED.search, parts)), any(map(_UNCOMPUTED.search, parts))


def _visible_sheets(path: Path, *, fill_merged: bool) -> dict[str, list[list[str]]]:
    from openpyxl import load_workbook

    sheets = {}
    with path.open("rb") as file:
        # Only a workbook that is loaded whole knows its merged cells.
        for sheet in load_workbook(file, read_only=not fill_merged, data_only=True).worksheets:
            if sheet.sheet_state != "visible":
                continue
            if not fill_merged:
                sheet.reset_dimensions()  # some programs write a wrong size
            rows = sheets[sheet.title] = [list(map(_text, cells)) for cells in sheet.iter_rows()]
            # Only downwards: a title that is spread across the columns would pass for a header.
            for merged in sheet.merged_cells.ranges if fill_merged else ():
                for row in rows[merged.min_row : merged.max_row]:
                    if any(row):
                        row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    return sheets


def _uncomputed(path: Path, title: str) -> list[str]:
    """List the cells whose formula no spreadsheet has computed, as when a script wrote it."""
    from openpyxl import load_workbook

    with path.open("rb") as one, path.open("rb") as other:
        values = load_workbook(one, read_only=True, data_only=True)[title].iter_rows()
        formulas = load_workbook(other, read_only=True)[title].iter_rows()
        return [
            formula.coordinate
            for row in zip(values, formulas, strict=True)
            for value, formula in zip(*row, strict=True)
            if formula.data_type == "f" and value.value is None and value.data_type == "n"
        ]


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if type(value) is int and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))  # an id that is shown as 007
    return "" if value is None else str(value)
