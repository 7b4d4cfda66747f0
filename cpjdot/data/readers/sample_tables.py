"""Sample tables: optional `id`, `label`, `group` and `split`, then images or features."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpjdot.data.domain import Domain, Expected, Texts, blanks, is_given, texts
from cpjdot.data.groups.subjects import column_groups
from cpjdot.data.matching.classes import match_names
from cpjdot.data.matching.side_columns import with_side_cells
from cpjdot.data.provenance import read_provenance
from cpjdot.data.readers import roles
from cpjdot.data.readers.feature_columns import feature_columns
from cpjdot.data.readers.listed_images import ImagesNotFoundError, find_images
from cpjdot.data.tables.table import Table
from cpjdot.errors import InputError
from cpjdot.names import Alert, counted, listing, name_key
from cpjdot.settings.data import DataSettings

# Up to this many numbers beside the names of images describe them, as a width or an age does.
# More are taken for features that were made from them.
MOST_DESCRIPTIVE = 16


def read_sample_table(table: Table, data: DataSettings, expected: Expected) -> Domain:
    """Turn a table from a file, a frame or a request into samples, one for each row."""
    return read_content(table, *read_roles(table, data, expected), data, expected)


def read_content(
    table: Table, domain: Domain, others: list[str], data: DataSettings, expected: Expected
) -> Domain:
    """Give the samples of `read_roles` their images or features, from the `others` columns."""
    features = _feature_names(data, expected)
    vectors = None if "features" in map(name_key, features) else table.find("features")
    if vectors and not (table.in_memory and table.is_flat(vectors) and not table.is_text(vectors)):
        provenance = read_provenance(table.metadata)
        domain = replace(domain, features=table.vectors(vectors), provenance=provenance)
        if layers := provenance and table.find("layers"):
            domain = replace(domain, layers=table.vectors(layers))
        return _noting_unused(domain, [own for own in others if own not in (vectors, layers)])
    # A frame or a request must never make this open a file.
    file, likely = (None, []) if table.in_memory else roles.file_columns(table, data.file_column)
    if file:
        domain = _with_images(domain, table, file, data.root)
        return _noting_unused(domain, [column for column in others if column != file])

    numbers, categories, notices = feature_columns(table, others, domain.labels, data, expected)
    if not (features or expected.has_features) and len(numbers) <= MOST_DESCRIPTIVE:
        likely = [column for column in likely if not numbers or roles.is_file_column(column)]
        for column in (column for column in likely if _can_name_files(table, column)):
            try:
                found = _with_images(domain, table, column, data.root)
            except ImagesNotFoundError as error:
                if not numbers and roles.is_file_column(column):
                    notices.append(str(error))
                continue
            remedy = " To use other columns as features instead, set data.feature_columns."
            found = found.noting(
                f"{table.path}: the column {column} names the images.{remedy if numbers else ''}"
            )
            return _noting_unused(found, [other for other in others if other != column])
    if not (numbers or categories):
        problem = (
            f"{table.path} has neither images nor features. It needs a column of image files, "
            "which data.file_column can name, a column named features, or columns of numbers, "
            f"which data.feature_columns can name. Its columns are {listing(table.columns)}."
        )
        raise InputError(" ".join([problem, *notices]))
    if data.file_column not in ("auto", "path") and not table.in_memory:
        notices.append(f"{table.path} has no column {data.file_column}, and is read as features.")
    domain = replace(
        domain,
        features=table.numbers(numbers, allow_missing=expected.allows_missing),
        feature_names=tuple(numbers),
        categories=np.stack([table.text(c) for c in categories], axis=1) if categories else None,
        category_names=tuple(categories),
    ).noting(*notices)
    return _without_notes(domain, table)


def read_roles(table: Table, data: DataSettings, expected: Expected) -> tuple[Domain, list[str]]:
    """Read the ids, labels, groups, splits and side columns, and list the columns that remain.

    A column that is known to be a feature has no other role, whatever its name.
    """
    features = _feature_names(data, expected)
    label, notices = roles.label_column(table, data.label_column, features)
    taken = set(map(name_key, features))
    ungrouping = taken - {name_key(data.group_by)}
    free = [c for c in table.columns if c != label and name_key(c) not in ungrouping]
    groups, grouping = column_groups(free, table.text, data.group_by)
    named = {k: None if k in taken else table.find(k) for k in ("id", "group", "split", "path")}
    if expected.new_samples and table.skipped:
        count, rows = counted(len(table.skipped), "empty row"), map(str, table.skipped)
        notices.append(Alert(f"{table.path}: no set is made for {count}: row {listing(rows)}."))
    domain = Domain(
        str(table.path),
        _row_ids(table, named["id"], named["path"], by_place=expected.new_samples),
        table.text(label) if label else blanks(len(table)),
        groups,
        table.text(named["split"]) if named["split"] else None,
        notices=(*table.notices, *notices),
        grouping=grouping,
    )
    side = {name: column for name in data.side_columns if (column := table.find(name))}
    domain = with_side_cells(domain, {n: table.text(c) for n, c in side.items()}, data.side_columns)
    if label and (names := roles.class_names(table, label)):
        has_images = any(roles.holds_images(table, column) for column in table.columns)
        if has_images or not data.reads_as_released:
            domain = _with_class_names(domain, names, expected.classes)
    used = {*named.values(), label, *grouping.columns, *side.values()}
    return domain, [column for column in table.columns if column not in used]


def _feature_names(data: DataSettings, expected: Expected) -> tuple[str, ...]:
    return (*expected.numbers, *(expected.categories or ()), *(data.feature_columns or ()))


def _row_ids(table: Table, own: str | None, path: str | None, *, by_place: bool) -> Texts:
    if not table.in_memory and (column := own or path):
        return _ids(table, column, is_path=not own)
    places = table.positions if by_place else range(len(table))
    ids = texts(map(str, places)) if table.index is None else table.index
    # A caller gets the sets in the order of its rows, so its ids may repeat or be blank.
    return np.where(is_given(given := table.text(own)), given, ids) if own else ids


def _with_class_names(
    domain: Domain, names: tuple[str, ...], classes: Sequence[str] | None
) -> Domain:
    """Name the class numbers, unless the source or the model knows only numbers. −1 is no label."""
    numbering = {"-1": None} | {str(number): name for number, name in enumerate(names)}
    if classes and not match_names(names, classes) and match_names(numbering, classes):
        pairs = listing(f"{number} is {name}" for number, name in enumerate(names))
        text = (
            f"{domain.name}: its classes are matched by number, since their names are not known. "
            f"Check that the numbering is the source's: {pairs}."
        )
        return domain.noting(Alert(text))
    labels = texts(numbering.get(label, label) for label in domain.labels)
    return replace(domain, labels=labels, class_numbers=names)


def _without_notes(domain: Domain, table: Table) -> Domain:
    """A row with neither a label nor any feature is a footnote, and no sample to fill in.

    In memory it stays, since the caller counts on a set for each row.
    """
    features = np.asarray(domain.features)
    empty = ~domain.has_label & np.isnan(features[:, :1]).all(1)
    empty[empty] = np.isnan(features[empty]).all(1)
    for cells in () if domain.categories is None else domain.categories.T:
        empty &= ~is_given(cells)
    if empty.all() and not table.in_memory:
        raise InputError(f"{table.path} has no value in any feature column. Fill some in.")
    if not empty.any():
        return domain
    count, rows = counted(empty.sum(), "row"), listing(f"row {row}" for row in table.rows[empty])
    if table.in_memory:
        return domain.noting(Alert(f"{table.path} has no value at all in {count}: {rows}."))
    text = f"{table.path}: left out {count} without a label or any feature: {rows}."
    return domain.take(~empty).noting(Alert(text))


def _with_images(domain: Domain, table: Table, column: str, root: str | None) -> Domain:
    if (embedded := roles.embedded_images(table, column)) is None:
        written = table.text(column)
        _require_filled(table, column, written)
        paths, notices = find_images(list(written), table.path, root)
        ids = domain.ids if table.find("id") else _ids(table, column, is_path=True)
        return replace(domain, ids=ids, paths=paths).noting(*notices)

    images, names = embedded
    if len(linked := np.flatnonzero(~is_given(images))):
        _require_filled(table, column, np.where(is_given(images), "bytes", names))
        images[linked], notices = find_images(list(names[linked]), table.path, root)
        domain = domain.noting(*notices)
    if not table.find("id") and len(set(names) - {None}) == len(names):
        domain = replace(domain, ids=names)
    return replace(domain, paths=images)


def _can_name_files(table: Table, column: str) -> bool:
    cells = table.text(column)
    return bool(is_given(cells).all()) and (
        roles.is_file_column(column) or len(set(cells)) == len(cells)
    )


def _noting_unused(domain: Domain, columns: Sequence[str]) -> Domain:
    return (
        domain.noting(f"{domain.name}: unused columns: {listing(columns)}.") if columns else domain
    )


def _ids(table: Table, column: str, *, is_path: bool) -> Texts:
    ids = table.text(column)
    _require_filled(table, column, ids)
    if is_path:
        ids = texts(path.replace("\\", "/") for path in ids)
    rows: dict[str, int] = {}
    for row, name in enumerate(ids):
        if (first := rows.setdefault(name, row)) != row:
            raise InputError(
                f"{table.where(row, column)} repeats '{name}' from row {table.rows[first]}. Give "
                "each sample one row. A column that names what several samples share, such as a "
                "patient, should be called group."
            )
    return ids


def _require_filled(table: Table, column: str, values: Texts) -> None:
    if not (given := is_given(values)).all():
        place = table.where(int(given.argmin()), column)
        raise InputError(f"{place} is blank. Fill it in, or remove the row.")
