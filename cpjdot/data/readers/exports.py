"""The tables that annotation tools export, as plain sheets with an image and a label column."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from cpjdot.data.domain import Texts, blanks, is_given, texts
from cpjdot.data.readers import roles
from cpjdot.data.readers.files import is_image
from cpjdot.data.readers.listed_images import link_parts
from cpjdot.data.tables.files import read_table
from cpjdot.data.tables.table import Table
from cpjdot.errors import InputError
from cpjdot.names import Caveat, counted, listing, name_key
from cpjdot.settings.data import DataSettings

# What Label Studio records about the work of labelling. None of it describes a sample.
_STUDIO_COLUMNS = (
    *("annotation_id", "annotator", "lead_time"),
    *("created_at", "updated_at", "agreement"),
)


def read_sheet(path: Path, data: DataSettings) -> Table:
    """Read a table of labels, as a person or an annotation tool wrote it."""
    table = read_table(path, data.encoding, fill_merged=not data.reads_as_released)
    return plain_sheet(table, data)


def plain_sheet(table: Table, data: DataSettings) -> Table:
    """Rewrite an export of Label Studio or Roboflow. Any other table stays as it is."""
    if data.reads_as_released:
        return table
    if table.find("annotation_id") and table.find("annotator"):
        return _from_label_studio(table, data.label_column)
    if table.path.name.lower().endswith("_classes.csv") and not table.find("label"):
        return _from_class_columns(table)
    return table


def _from_label_studio(table: Table, chosen: str) -> Table:
    """Drop the records of the work. The label's column is named after the control that gave it."""
    own = [column for column in table.columns if name_key(column) not in _STUDIO_COLUMNS]
    table = replace(table, cells=table.cells.select(own))
    words = [c for c in own if table.is_text(c) and name_key(c) != "id"]
    links = [column for column in words if _holds_image_links(table.text(column))]
    others = [column for column in words if column not in links]
    label = roles.label_column(table, chosen)[0] or table.find("choice")
    label = label or (others[0] if len(others) == 1 else None)
    names = {} if table.find("label", chosen) else {label: "label"}
    if len(links) == 1 and not table.find("path"):
        names[links[0]] = "path"
    if label:
        cells = table.text(label)
        if several := [row for row, cell in enumerate(cells) if cell and cell.startswith('{"')]:
            raise InputError(
                f"{table.where(several[0], label)} holds several choices. A sample has one class: "
                "settle on one in Label Studio, and export again."
            )
        if key := table.find("id"):  # each annotator of a task has a row
            firsts: dict[tuple[str, str], int] = {}
            for row, answer in enumerate(zip(table.text(key), cells, strict=True)):
                firsts.setdefault(answer, row)
            table = table.filter(np.isin(np.arange(len(table)), list(firsts.values())))
    renamed = table.cells.rename_columns([names.get(column, column) for column in own])
    found = f", with the labels in the column {label}" if label else ""
    return replace(table, cells=renamed, skipped=()).noting(
        f"{table.path} is read as an export of Label Studio{found}."
    )


def _holds_image_links(cells: Texts) -> bool:
    parts = link_parts(next(filter(None, cells), ""))
    return bool(parts) and is_image(parts[-1])


def _from_class_columns(table: Table) -> Table:
    """Turn one 0/1 column for each class, as in Roboflow's `_classes.csv`, into labels."""
    classes = [
        column
        for column in table.columns
        if all(cell and re.fullmatch(r"[01](\.0)?", cell) for cell in set(table.text(column)))
    ]
    if len(classes) < 2:
        return table
    marked = table.numbers(classes) > 0
    labels = np.where(marked.sum(1) == 1, texts(classes)[marked.argmax(1)], blanks(len(table)))
    cells = table.cells.drop_columns(classes).append_column("label", pa.array(labels, pa.string()))
    table = replace(table, cells=cells).noting(
        f"{table.path}: the labels are read from the 0/1 columns {listing(classes)}."
    )
    if not len(several := table.rows[marked.any(1) & ~is_given(labels)]):
        return table
    text = (
        f"{table.path} marks several classes in {counted(len(several), 'row')}, read as no label: "
        f"{listing(map(str, several))}. Coverage is not promised for such samples. Mark one class."
    )
    return table.noting(Caveat(text))
