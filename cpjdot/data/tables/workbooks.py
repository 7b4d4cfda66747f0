"""Excel workbooks, as the columns of text that the same sheet would give as CSV."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cpjdot.data.tables.delimited import Record, tabulate
from cpjdot.errors import InputError
from cpjdot.files.storage import damaged
from cpjdot.names import listing


def is_workbook(path: Path, start: bytes) -> bool:
    if not start.startswith(b"PK"):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return path.suffix.lower() in (".xlsx", ".xlsm")


def read_workbook(path: Path) -> tuple[pa.Table, NDArray[np.int64], tuple[str, ...]]:
    """The cells and row numbers of the longest visible sheet, and a notice if there are others."""
    from openpyxl import load_workbook

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which are not needed
            book = load_workbook(file, read_only=True, data_only=True)
            sheets = {s.title: _records(s) for s in book.worksheets if s.sheet_state == "visible"}
    except MemoryError:
        raise
    except Exception as error:  # a damaged archive or part raises errors of many types
        raise damaged(path, f"it is not a whole workbook: {error}") from None
    if not (filled := [title for title, records in sheets.items() if records]):
        raise InputError(f"{path} is empty. Give a table with a header and rows.")
    title = max(filled, key=lambda title: len(sheets[title]))
    notice = (
        f"{path}: read the longest sheet, '{title}', of {listing(filled)}. To read another, save "
        "it as a file of its own."
    )
    width = max(len(cells) for _, cells in sheets[title])
    padded = ((row, cells + [""] * (width - len(cells))) for row, cells in sheets[title])
    return *tabulate(path, padded), (notice,) if len(filled) > 1 else ()


def _records(sheet: Any) -> list[Record]:
    sheet.reset_dimensions()  # some programs write a wrong size
    rows = ([_text(cell) for cell in cells] for cells in sheet.iter_rows())
    return [(row, cells) for row, cells in enumerate(rows, 1) if any(map(str.strip, cells))]


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if type(value) is int and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))  # an id that is shown as 007
    return "" if value is None else str(value)
