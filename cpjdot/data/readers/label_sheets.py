"""Sheets inside a folder of images, which give their labels, groups, splits and side columns."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cpjdot.data.domain import Domain, Texts, blanks, is_given, split_name, texts
from cpjdot.data.groups.subjects import column_groups
from cpjdot.data.matching.classes import match_names
from cpjdot.data.matching.side_columns import with_side_cells
from cpjdot.data.readers import roles
from cpjdot.data.readers.exports import read_sheet
from cpjdot.data.readers.label_batches import Batch, by_sample, check_agreement, with_batch
from cpjdot.data.readers.listed_images import match_images
from cpjdot.data.tables.table import Table
from cpjdot.errors import InputError
from cpjdot.names import Alert, counted, is_missing, listing, name_key, natural_order, tally
from cpjdot.settings.data import DataSettings

SHEET_DEPTH = 3
_SUFFIXES = (".csv", ".tsv", ".jsonl", ".parquet", ".xlsx")
_SHEET_NAME = re.compile(
    r".*(meta|label|annotation|class|truth|train|test|val|patient|subject|clinical).*|data|index"
)
_CORRECTION_NAME = re.compile(r".*(correct|relabel|revis|(?<![a-z])fix).*")
_BATCH_NAME = re.compile(rf".*(batch|round|export).*|project-\d.*|{_CORRECTION_NAME.pattern}")
_JSON_NAME = re.compile(r".*(label|export).*|project-\d.*")


def with_sheets(
    domain: Domain,
    folder: Path,
    files: Sequence[Path],
    data: DataSettings,
    classes: Collection[str],
) -> tuple[Domain, list[Path]]:
    """Add what the sheets among a folder's `files` say. Also return the files accounted for.

    `classes` are those of the source or the model, if they are known.
    """
    if data.file_column == "path":
        return domain, []
    applied_later = {Path(file).resolve() for file in data.label_files}
    listed = [file for file in files if applied_later and file.resolve() in applied_later]
    sheets, unread = _choose_sheets(folder, [f for f in files if f not in listed], data)
    images = [Path(path) for path in np.asarray(domain.paths)] if sheets else []
    columns: dict[str, Texts] = {}
    notices: list[str] = []
    batches, grouping, overrules = [], domain.grouping, False
    for file in sheets:
        try:
            table = read_sheet(file, data)
            rows = _rows(table, images, data.file_column)
        except InputError as error:  # it may be anybody's notes
            notices.append(Alert(f"A sheet is not used: {error}"))
            continue
        if rows is None:
            notices.append(f"{file} names none of the folder's images, so it is not used.")
            continue
        label, found = roles.label_column(table, data.label_column)
        others = [column for column in table.columns if column != label]
        groups, own = column_groups(others, table.text, data.group_by)
        grouping = own if groups is not None or own.ignored else grouping
        side = {f"side {n}": table.text(c) for n in data.side_columns if (c := table.find(n))}
        for key, cells in {"groups": groups, "splits": _splits(table, sheets), **side}.items():
            if cells is not None:
                _fill(columns.setdefault(key, blanks(len(domain))), rows, cells, domain, file)
        if label:
            labels = by_sample(table.text(label), rows, domain, str(file), classes)
            batches.append(Batch(str(file), labels))
            overrules |= name_key(label) in ("label", name_key(data.label_column))
        elif groups is None and not side:
            found.append(f"{file} has no label column, only {listing(table.columns)}.")
        notices += [*table.notices, *found]
        if missing := table.rows[rows < 0].tolist():
            count = counted(len(missing), "row")
            notices.append(
                Alert(f"{file}: no image was found for {count}: {listing(map(str, missing))}.")
            )
    if unread:
        text = (
            f"{folder}: these sheets are not read: {listing(f.name for f in unread)}. If one holds "
            "labels, put `labels` in its name, or list it in data.label_files."
        )
        notices.append(Alert(text))

    given = {key: values for key, values in columns.items() if is_given(values).any()}
    splits = given.get("splits", domain.splits)
    if splits is not None and domain.splits is not None:
        splits = np.where(is_given(splits), splits, domain.splits)
    groups = given.get("groups", domain.groups)
    domain = replace(domain, groups=groups, splits=splits, grouping=grouping).noting(*notices)
    side = {name: columns[key] for name in data.side_columns if (key := f"side {name}") in columns}
    domain = with_side_cells(domain, side, data.side_columns)
    if batches := [batch for batch in batches if is_given(batch.labels).any()]:
        domain = _with_labels(domain, batches, classes, data, overrules=overrules)
    return domain, [*sheets, *unread, *listed]


def _choose_sheets(
    folder: Path, files: Sequence[Path], data: DataSettings
) -> tuple[list[Path], list[Path]]:
    """Return the sheets to read, with corrections last, and the tables that are not read."""
    near = [
        file
        for file in files
        if len(file.parts) - len(folder.parts) <= SHEET_DEPTH
        if "submission" not in file.name.lower()
    ]
    tables = [file for file in near if file.suffix.lower() in _SUFFIXES]
    sheets = [f for f in tables if len(tables) == 1 or _SHEET_NAME.fullmatch(f.stem.lower())]
    if not data.reads_as_released:
        sheets += [f for f in tables if f not in sheets and _BATCH_NAME.fullmatch(f.stem.lower())]
        jsons = (file for file in near if file.suffix.lower() == ".json")
        sheets += [file for file in jsons if _JSON_NAME.fullmatch(file.stem.lower())]
        sheets.sort(key=lambda file: (_corrects(str(file)), natural_order(str(file))))
    return sheets, [file for file in tables if file not in sheets]


def _corrects(file: str) -> bool:
    return bool(_CORRECTION_NAME.fullmatch(Path(file).stem.lower()))


def _with_labels(
    domain: Domain,
    batches: list[Batch],
    classes: Collection[str],
    data: DataSettings,
    *,
    overrules: bool,
) -> Domain:
    """Combine the folders' labels with the sheets'.

    The folders may be classes, which the sheets add to or correct; classes that the sheets call by
    other names; or no classes at all. Only a column called `label` `overrules` a class folder.
    """
    for corrects in (False, True):
        check_agreement([b for b in batches if _corrects(b.name) == corrects], domain, classes)
    only_sheets = replace(domain, labels=blanks(len(domain)))
    for batch in batches:
        only_sheets = with_batch(only_sheets, batch, classes)
    folders, written = domain.labels, only_sheets.labels
    folder_names, sheet_names = sorted(set(folders) - {None}), set(written) - {None}
    both = is_given(folders) & is_given(written)
    markers = {name for name in sheet_names if is_missing(name)} - {*folder_names, *classes}
    in_folders = match_names(sheet_names, folder_names)
    are_classes = bool(in_folders or match_names(folder_names, list(classes)))
    names = listing(Path(batch.name).name for batch in batches)

    renames = len(folder_names) > 1 and roles.is_renaming(written[both], folders[both])
    if data.reads_as_released:
        renames = renames and bool((both == is_given(written)).all())
        replaces = (overrules or len(folder_names) < 2) and not renames
        return only_sheets if replaces else domain
    known = {*in_folders, *match_names(sheet_names, list(classes)), *markers}
    if renames and both.any() and not known >= sheet_names:
        own = dict(zip(written[both], folders[both], strict=True))
        pairs = listing(f"{one} as {other}" for one, other in sorted(own.items()))
        batches = [Batch(b.name, texts(own.get(n, n) for n in b.labels)) for b in batches]
        domain = domain.noting(
            f"{domain.name}: {names} seems to call the class folders by other names, so its labels "
            f"are read as theirs: {pairs}. To use it as it is, list it in data.label_files."
        )
    elif not are_classes and (len(folder_names) < 2 or (overrules and both.any())):
        if len(folder_names) < 2:
            return only_sheets
        return only_sheets.noting(
            f"{domain.name}: the folders {listing(folder_names)} are not taken for classes, since "
            f"{names} gives other labels."
        )
    elif not overrules and both.any():
        pairs_ = zip(written[both], folders[both], strict=True)
        if others := [one for one, folder in pairs_ if in_folders.get(one) != folder]:
            text = (
                f"{domain.name}: the folders give the labels, though {names} gives others: "
                f"{tally(others)}. To use those, set data.label_column."
            )
            domain = domain.noting(Alert(text))
        free = ~is_given(folders) & bool(in_folders)
        batches = [Batch(b.name, np.where(free, b.labels, blanks(len(free)))) for b in batches]
    for batch in batches:
        domain = with_batch(domain, batch, [*classes, *folder_names])
    return domain


def _rows(table: Table, images: Sequence[Path], file_column: str) -> NDArray[np.int64] | None:
    """Find the place among `images` of each row's image, or −1. None if the sheet names none."""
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
