"""Sample tables: optional `id`, `label`, `group` and `split`, then images or features."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpjdot.data.domain import Domain, Expected, Texts, blanks, is_given, texts
from cpjdot.data.groups.subjects import column_groups
from cpjdot.data.provenance import read_provenance
from cpjdot.data.readers import roles
from cpjdot.data.readers.feature_columns import feature_columns
from cpjdot.data.readers.listed_images import ImagesNotFoundError, find_images
from cpjdot.data.tables.table import Table
from cpjdot.errors import InputError
from cpjdot.names import counted, listing, name_key
from cpjdot.settings.data import DataSettings

# Up to this many numbers beside the names of images describe them, as a width or an age does.
# More are taken for features that were made from them.
MOST_DESCRIPTIVE = 16


def read_sample_table(table: Table, data: DataSettings, expected: Expected) -> Domain:
    features = (*expected.numbers, *(expected.categories or ()), *(data.feature_columns or ()))
    label, notices = roles.label_column(table, data.label_column, features)
    taken = set(map(name_key, features)) - {name_key(data.group_by)}
    free = [column for column in table.columns if column != label and name_key(column) not in taken]
    groups, grouping = column_groups(free, table.text, data.group_by)
    named = {key: table.find(key) for key in ("id", "group", "split", "path", "features")}
    domain = Domain(
        str(table.path),
        texts(map(str, range(len(table)))),
        table.text(label) if label else blanks(len(table)),
        groups,
        table.text(named["split"]) if named["split"] else None,
        notices=(*table.notices, *notices),
        grouping=grouping,
    )
    if id_column := named["id"] or named["path"]:
        domain = replace(domain, ids=_ids(table, id_column, is_path=not named["id"]))
    used = {*named.values(), label, *grouping.columns}
    others = [column for column in table.columns if column not in used]

    if named["features"]:
        provenance = read_provenance(table.metadata)
        domain = replace(domain, features=table.vectors(named["features"]), provenance=provenance)
        return _noting_unused(domain, others)
    file, likely = roles.file_columns(table, data.file_column)
    if file:
        domain = _with_images(domain, table, file, label, data.root)
        return _noting_unused(domain, [column for column in others if column != file])

    numbers, categories, notices = feature_columns(table, others, domain.labels, data, expected)
    if not (features or expected.has_features) and len(numbers) <= MOST_DESCRIPTIVE:
        likely = [column for column in likely if not numbers or roles.is_file_column(column)]
        for column in (column for column in likely if _can_name_files(table, column)):
            try:
                found = _with_images(domain, table, column, label, data.root)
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
    if data.file_column not in ("auto", "path"):
        notices.append(f"{table.path} has no column {data.file_column}, and is read as features.")
    domain = replace(
        domain,
        features=table.numbers(numbers, allow_missing=expected.allows_missing),
        feature_names=tuple(numbers),
        categories=np.stack([table.text(c) for c in categories], axis=1) if categories else None,
        category_names=tuple(categories),
    ).noting(*notices)
    return _without_notes(domain, table)


def _without_notes(domain: Domain, table: Table) -> Domain:
    """A row with neither a label nor any feature is a footnote, and no sample to fill in."""
    features = np.asarray(domain.features)
    empty = ~domain.has_label & np.isnan(features[:, :1]).all(1)
    empty[empty] = np.isnan(features[empty]).all(1)
    for cells in () if domain.categories is None else domain.categories.T:
        empty &= ~is_given(cells)
    if empty.all():
        raise InputError(f"{table.path} has no value in any feature column. Fill some in.")
    if not empty.any():
        return domain
    return domain.take(~empty).noting(
        f"{table.path}: left out {counted(empty.sum(), 'row')} without a label or any feature: "
        f"{listing(f'row {row}' for row in table.rows[empty])}."
    )


def _with_images(
    domain: Domain, table: Table, column: str, label: str | None, root: str | None
) -> Domain:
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
    classes = roles.class_names(table, label) if label else {}
    return replace(domain, labels=texts(classes.get(n, n) for n in domain.labels), paths=images)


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
