"""Labels that arrive in batches and as corrections. None is lost or overruled without a notice."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cpjdot.data.domain import Domain, Texts, blanks, is_given, split_name, texts
from cpjdot.data.matching.classes import match_names
from cpjdot.data.readers import roles
from cpjdot.data.readers.exports import read_sheet
from cpjdot.data.readers.listed_images import match_images
from cpjdot.data.tables.table import Table
from cpjdot.errors import InputError
from cpjdot.names import Alert, Caveat, counted, is_missing, listing, name_key
from cpjdot.settings.data import DataSettings


@dataclass(frozen=True)
class Batch:
    """What one sheet says: a label or None for each sample of a domain."""

    name: str
    labels: Texts


def with_label_files(domain: Domain, data: DataSettings, classes: Collection[str] = ()) -> Domain:
    """Apply the sheets of `data.label_files` in order. A later label replaces an earlier one."""
    for file in data.label_files:
        table = read_sheet(Path(file), data)
        column, notices = roles.label_column(table, data.label_column)
        if column is None:
            problem = f"{file} has no column named label. Its columns are {listing(table.columns)}."
            raise InputError(" ".join([problem, *notices]))
        if (rows := find_rows(table, domain, data.file_column)) is None:
            raise InputError(
                f"{file} names no sample of {domain.name}. Give it a column named id, with ids "
                f"such as {listing(domain.ids[:3])}."
            )
        # A leading ' keeps a spreadsheet from running a class such as + as a formula.
        cells = texts(cell and re.sub(r"^'(?=[=+@-])", "", cell) for cell in table.text(column))
        if len(lost := table.rows[(rows < 0) & is_given(cells)]):
            text = (
                f"{file}: {domain.name} has no sample for {counted(len(lost), 'labelled row')}, so "
                f"those labels are not used: row {listing(map(str, lost))}. Correct their ids."
            )
            notices.append(Caveat(text))
        batch = Batch(file, by_sample(cells, rows, domain, file, classes))
        domain = with_batch(domain.noting(*table.notices, *notices), batch, classes)
        if domain.splits is not None:  # the split `unlabeled` would hide the new labels
            in_pool = [bool(name) and split_name(name) == "unlabeled" for name in domain.splits]
            freed = is_given(batch.labels) & in_pool
            domain = replace(domain, splits=np.where(freed, blanks(len(domain)), domain.splits))
    return domain


def find_rows(table: Table, domain: Domain, file_column: str) -> NDArray[np.int64] | None:
    """Find the sample that each row of a sheet names, or −1. Return None if no row names one.

    A column of files comes first, since an `id` beside it is usually the annotation tool's own.
    """
    sure, likely = roles.file_columns(table, file_column)
    on_disk = domain.paths is not None and all(isinstance(path, str) for path in domain.paths)
    images = list(map(Path, np.asarray(domain.paths) if on_disk else domain.ids))
    places = {name: at for at, name in enumerate(domain.ids)}
    by_image = {image: at for at, image in enumerate(images)}
    for column in dict.fromkeys(filter(None, [sure, *likely, table.find("id")])):
        # A leading ' keeps a spreadsheet from running a cell, and may come back with it.
        names = [n if n in places else (n or "").removeprefix("'") for n in table.text(column)]
        rows = np.array([places.get(name, -1) for name in names])
        if (rows < 0).any():
            alike = match_names(names, list(places))  # a spreadsheet also drops leading zeros
            found = match_images(names, images, table.path)
            for row in np.flatnonzero(rows < 0).tolist():
                image = found[row]
                rows[row] = by_image[image] if image else places.get(alike.get(names[row]), -1)
        if (rows >= 0).any():
            return rows
    return None


def by_sample(
    cells: Texts, rows: NDArray[np.int64], domain: Domain, name: str, classes: Collection[str] = ()
) -> Texts:
    """Put a sheet's column in the order of the samples. Its rows must not contradict each other."""
    values = blanks(len(domain))
    for row, cell in zip(rows.tolist(), cells, strict=True):
        if row < 0 or cell is None:
            continue
        if not _says(values[row], classes):
            values[row] = cell
        elif _says(cell, classes) and name_key(cell) != name_key(values[row]):
            raise InputError(
                f"{name} says both '{values[row]}' and '{cell}' of {domain.ids[row]}. Correct one."
            )
    return values


def with_batch(domain: Domain, batch: Batch, classes: Collection[str] = ()) -> Domain:
    """Add a batch's labels to the domain's, in place of those that it contradicts.

    A blank changes nothing. A marker such as `?` erases no label, unless it is one of `classes`.
    """
    labels, added, corrected, doubted = domain.labels.copy(), 0, [], []
    spelling = match_names(filter(None, batch.labels), sorted(set(labels) - {None}))
    for row in np.flatnonzero(is_given(batch.labels)).tolist():
        old, new = labels[row], spelling.get(batch.labels[row], batch.labels[row])
        if not _says(old, classes):
            labels[row], added = new, added + _says(new, classes)
        elif not _says(new, classes):
            doubted.append(f"{domain.ids[row]} ({old})")
        elif new != old:
            labels[row] = new
            corrected.append(f"{domain.ids[row]} from {old} to {new}")
    notices = []
    if added or not corrected:
        notices.append(f"{batch.name} adds {counted(added, 'label')} to {domain.name}.")
    if corrected:
        text = f"{batch.name} changes {counted(len(corrected), 'label')}: {listing(corrected)}."
        notices.append(Alert(text))
    if doubted:
        notices.append(
            f"{batch.name} marks {counted(len(doubted), 'labelled sample')} as having no label, "
            f"which erases nothing: {listing(doubted)}."
        )
    return replace(domain, labels=labels).noting(*notices)


def check_agreement(batches: Sequence[Batch], domain: Domain, classes: Collection[str]) -> None:
    """Refuse batches that contradict each other, where nothing says which is the later one."""
    said: dict[int, tuple[str, str]] = {}
    for batch in batches:
        for row in np.flatnonzero(is_given(batch.labels)).tolist():
            if _says(label := batch.labels[row], classes):
                name, other = said.setdefault(row, (batch.name, label))
                if not match_names([label], [other]):
                    raise InputError(
                        f"{batch.name} says '{label}' of {domain.ids[row]}, and {name} says "
                        f"'{other}'. Correct one, or list the later sheet in data.label_files, "
                        "whose labels replace earlier ones."
                    )


def _says(label: str | None, classes: Collection[str]) -> bool:
    """Tell whether a cell names a class, and is no blank or marker for one."""
    return label is not None and (not is_missing(label) or bool(match_names([label], [*classes])))
