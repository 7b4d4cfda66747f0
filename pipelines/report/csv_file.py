"""CSV files that a spreadsheet opens without running anybody's text as a formula."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from cpjdot.files.storage import write_text


def write_csv(path: Path, headers: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Numbers are written as they are, and None as an empty cell."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_as_text, row) for row in (headers, *rows))
    write_text(path, text.getvalue())


def _as_text(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell
