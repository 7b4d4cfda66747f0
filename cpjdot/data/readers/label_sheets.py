"""Sheets inside a folder of images that give their labels, as Hugging Face and Kaggle have them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cpjdot.data.domain import Domain, Texts, blanks, is_given, split_name
from cpjdot.data.groups.subjects import column_groups
from cpjdot.data.readers import roles
from cpjdot.data.readers.listed_images import match_images
from cpjdot.data.tables.files import read_table
from cpjdot.data.tables.table import Table
from cpjdot.errors import InputError
from cpjdot.names import counted, listing, name_key
from cpjdot.settings.data import DataSettings

SHEET_DEPTH = 3
_SUFFIXES = (".csv", ".tsv", ".jsonl", ".parquet", ".xlsx")
_SHEET_NAME = re.compile(
    r".*(meta|label|annotation|class|truth|train|test|val|patient|subject|clinical).*|data|index"
)


def with_sheets(
    domain: Domain, folder: Path, files: Sequence[Path], data: DataSettings
) -> tuple[Domain, list[Path]]:
    """The folder's samples with what the sheets among its `files` say, and those sheets."""
    if data.file_column == "path":
        return domain, []
    near = [
        file
        for file in files
        if file.suffix.lower() in _SUFFIXES and "submission" not in file.name.lower()
        if len(file.parts) - len(folder.parts) <= SHEET_DEPTH
    ]
    near = [file for file in near if len(near) == 1 or _SHEET_NAME.fullmatch(file.stem.lower())]
    has_classes = len(set(domain.labels) - {None}) > 1
    images = [Path(path) for path in np.asarray(domain.paths)] if near else []
    columns = {key: blanks(len(domain)) for key in ("labels", "groups", "splits")}
    used, notices, grouping, overrules = [], [], domain.grouping, not has_classes
    for file in near:
        try:
            table = read_table(file, data.encoding)
            rows = _rows(table, images, data.file_column)
        except InputError as error:  # it may be anybody's notes
            notices.append(f"A sheet is not used: {error}")
            continue
        if rows is None:
            continue
        label, found = roles.label_column(table, data.label_column)
        groups, own = column_groups(
            [c for c in table.columns if c != label], table.text, data.group_by
        )
        cells = {
            "labels": label and table.text(label),
            "groups": groups,
            "splits": _splits(table, near),
        }
        for key, values in cells.items():
            if isinstance(values, np.ndarray):
                _fill(columns[key], rows, values, domain, file)
        grouping = own if groups is not None or own.ignored else grouping
        overrules |= name_key(label or "") in ("label", name_key(data.label_column))
        used.append(file)
        notices += [*table.notices, *found]
        if missing := table.rows[rows < 0].tolist():
            notices.append(
                f"{file}: no image was found for {counted(len(missing), 'row')}: "
                f"{listing(map(str, missing))}."
            )

    given = {key: values for key, values in columns.items() if is_given(values).any()}
    names = listing(str(file.relative_to(folder)) for file in used)
    if "labels" in given:
        listed = is_given(given["labels"])
        agrees = has_classes and roles.is_renaming(given["labels"][listed], domain.labels[listed])
        if overrules and not agrees:
            notices.append(
                f"{folder}: {listed.sum():,} of its {counted(len(domain), 'image')} have a label "
                f"in {names}."
            )
        else:
            del given["labels"]
            if not agrees:
                notices.append(
                    f"{folder}: the folders give the labels, though {names} gives others. To use "
                    "those, set data.label_column."
                )
    if "splits" in given and domain.splits is not None:
        given["splits"] = np.where(is_given(given["splits"]), given["splits"], domain.splits)
    return replace(domain, **given, grouping=grouping).noting(*notices), used  # type: ignore[arg-type]


def _rows(table: Table, images: Sequence[Path], file_column: str) -> NDArray[np.int64] | None:
    """The place among `images` of each row's image, or −1. None if the sheet names none."""
    sure, likely = roles.file_columns(table, file_column)
    places = {image: at for at, image in enumerate(images)}
    for column in [sure] if sure else likely:
        found = match_images([name or "" for name in table.text(column)], images, table.path)
        if any(found):
            return np.array([-1 if image is None else places[image] for image in found])
    return None


def _splits(table: Table, sheets: Sequence[Path]) -> Texts | None:
    if column := table.find("split"):
        return table.text(column)
    if len(sheets) > 1 and split_name(table.path.stem):
        return np.full(len(table), table.path.stem, dtype=object)
    return None


def _fill(
    column: Texts, rows: NDArray[np.int64], values: Texts, domain: Domain, file: Path
) -> None:
    for row, value in zip(rows.tolist(), values, strict=True):
        if row < 0 or value is None:
            continue
        if column[row] not in (None, value):
            raise InputError(
                f"{file} says '{value}' of {domain.ids[row]}, and another row or sheet says "
                f"'{column[row]}'. Correct one, or leave the sheet out with data.exclude."
            )
        column[row] = value
