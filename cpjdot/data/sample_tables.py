"""Sample tables: optional `id`, `label`, `group` and `split`, then image paths or features."""

import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
from numpy.typing import NDArray

from cpjdot.data.domain import Domain, Texts, blanks, is_given, texts
from cpjdot.data.listed_images import find_images
from cpjdot.data.names import listing, name_key
from cpjdot.data.tables import Table
from cpjdot.errors import InputError
from cpjdot.settings.data import DataSettings

RESERVED = ("id", "label", "group", "split", "path", "features")

_ID_LIKE = re.compile(
    r"(.*[_.])?(id|idx|index|uid|uuid|key|no\.?|nr\.?|rowid|rownum)"
    r"|id_.*|(row|record|sample|case|serial)(_(num|number))?|patient|subject|fold"
)
_LABEL_LIKE = ("labels", "class", "target", "category", "y_true")
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])")
# In fewer rows, a column of counts can hold distinct numbers by chance.
_ID_ROWS = 20


def read_sample_table(table: Table, data: DataSettings) -> Domain:
    named = {key: column for key in RESERVED if (column := table.find(key))}
    text = {key: table.text(column) for key, column in named.items() if key != "features"}
    others = [column for column in table.columns if column not in named.values()]
    domain = Domain(
        str(table.path),
        _ids(table, named, text),
        text.get("label", blanks(len(table))),
        text.get("group"),
        text.get("split"),
        notices=table.notices,
    )
    if "features" in named:
        domain = replace(domain, features=table.vectors(named["features"]))
    elif "path" in named:
        _require_filled(table, named["path"], text["path"])
        paths, notices = find_images(list(text["path"]), table.path, data.root)
        domain = replace(domain, paths=paths).noting(*notices)
    else:
        columns, notices = _feature_columns(table, others, data.feature_columns)
        features = table.numbers(columns)
        return replace(domain, features=features, feature_names=tuple(columns)).noting(*notices)
    return domain.noting(f"{table.path}: unused columns: {listing(others)}.") if others else domain


def _ids(table: Table, named: dict[str, str], text: dict[str, Texts]) -> Texts:
    key = next((key for key in ("id", "path") if key in named), None)
    if key is None:
        return texts(map(str, range(len(table))))
    _require_filled(table, named[key], text[key])
    ids = text[key] if key == "id" else texts(path.replace("\\", "/") for path in text[key])
    rows: dict[str, int] = {}
    for row, name in enumerate(ids):
        if (first := rows.setdefault(name, row)) != row:
            raise InputError(
                f"{table.where(row, named[key])} repeats '{name}' from row {table.rows[first]}. "
                f"Give each sample its own {key}. A column that names what several samples share, "
                "such as a patient, should be called group."
            )
    return ids


def _require_filled(table: Table, column: str, values: Texts) -> None:
    if not (given := is_given(values)).all():
        place = table.where(int(given.argmin()), column)
        raise InputError(f"{place} is blank. Fill it in, or remove the row.")


def _feature_columns(
    table: Table, candidates: Sequence[str], chosen: Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """The columns that the user chose, or else those that can only be features, and notices."""
    if chosen:
        matches = (column for name in chosen for column in _matches(table, candidates, name))
        return list(dict.fromkeys(matches)), []
    objections = {column: why for column in candidates if (why := _objection(table, column))}
    columns = [column for column in candidates if column not in objections]
    left_out = listing(f"{column} ({why})" for column, why in objections.items())
    if not columns:
        raise InputError(
            f"{table.path} has neither images nor features. It needs a column named path, one "
            "named features, or columns of numbers, which data.feature_columns can name. "
            f"Its columns are {left_out or listing(table.columns)}."
        )
    notices = []
    if objections:
        notices.append(
            f"{table.path}: these columns are not used as features: {left_out}. Set "
            "data.feature_columns to choose otherwise. If one names patients or the like, call it "
            "group, so that splits keep its rows together."
        )
    if doubtful := [column for column in columns if _could_be_ids(table.integers(column))]:
        notices.append(
            f"{table.path}: these features hold a different whole number in every row: "
            f"{listing(doubtful)}. If one is an id, call it id or set data.feature_columns."
        )
    return columns, notices


def _matches(table: Table, candidates: Sequence[str], pattern: str) -> list[str]:
    if pattern in candidates:
        return [pattern]
    key = name_key(pattern)
    matches = [c for c in candidates if name_key(c) == key or fnmatchcase(name_key(c), key)]
    if not matches:
        raise InputError(
            f"{table.path} has no feature column '{pattern}'. Add it, or check "
            f"data.feature_columns. Its columns are {listing(table.columns)}."
        )
    return matches


def _objection(table: Table, column: str) -> str | None:
    """Why a column should not be taken for a feature unasked."""
    key = name_key(_CAMEL_CASE.sub("_", column))
    if _ID_LIKE.fullmatch(key):
        return "named like an id"
    if key in _LABEL_LIKE:
        return "named like a label"
    if not table.is_numeric(column):
        return "no numbers"
    return "numbers the rows" if _numbers_the_rows(table.integers(column)) else None


def _numbers_the_rows(values: NDArray[np.float64] | None) -> bool:
    """Whether the values count the rows in any order, or are whole and rise from row to row."""
    if values is None:
        return False
    if _could_be_ids(values):
        return bool((np.diff(values) > 0).all() or np.ptp(values) == len(values) - 1)
    counts = (np.arange(start, start + len(values)) for start in (0, 1))
    return len(values) > 2 and any(np.array_equal(values, count) for count in counts)


def _could_be_ids(values: NDArray[np.float64] | None) -> bool:
    return values is not None and _ID_ROWS <= len(values) == len(np.unique(values))
