"""Sample tables: optional `id`, `label`, `group` and `split`, then image paths or features."""

import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
from numpy.typing import NDArray

from cpjdot.data.classes import MISSING
from cpjdot.data.domain import Domain, Texts, blanks, is_given, texts
from cpjdot.data.provenance import read_provenance
from cpjdot.data.readers.listed_images import find_images
from cpjdot.data.readers.tables import Table
from cpjdot.errors import InputError
from cpjdot.names import listing, name_key
from cpjdot.settings.data import DataSettings

RESERVED = ("id", "label", "group", "split", "path", "features")

_ID_LIKE = re.compile(
    r"(.*[_.])?(id|idx|index|uid|uuid|key|no\.?|nr\.?|rowid|rownum)"
    r"|id_.*|(row|record|sample|case|serial)(_(num|number))?|patient|subject|fold"
)
# These count only for whole numbers: `pid` could also be a controller's output.
_WHOLE_ID_LIKE = re.compile(
    r"(.*[_.])?([cegprs]id|mrn|ssn|guid|accession|barcode|identifier)(_?(no|nr|num|number))?"
    r"|(patient|pat|pt|subject|subj|participant|person|user|customer|record|sample|specimen|case"
    r"|study|hospital|serial|row|id)[_.]?(id|idx|no\.?|nr\.?|num|number|code|#)"
    r"|(.*[_.])?(lesion|image|img|scan|slide|visit|exam|series|site|file|item|class|label)id"
    r"|participant"
)
_LABEL_LIKE = ("labels", "class", "target", "category", "y_true")
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])")
# In fewer rows, a column of counts can hold distinct numbers by chance.
_ID_ROWS = 20
# A feature can match the labels by chance, unless this many rows repeat an earlier row's class.
_COPY_ROWS = 10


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
        features = table.vectors(named["features"])
        domain = replace(domain, features=features, provenance=read_provenance(table.metadata))
    elif "path" in named:
        _require_filled(table, named["path"], text["path"])
        paths, notices = find_images(list(text["path"]), table.path, data.root)
        domain = replace(domain, paths=paths).noting(*notices)
    else:
        columns, notices = _feature_columns(table, others, domain.labels, data.feature_columns)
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
    table: Table, candidates: Sequence[str], labels: Texts, chosen: Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """The columns that the user chose, or else those that can only be features, and notices."""
    if chosen:
        matches = (column for name in chosen for column in _matches(table, candidates, name))
        return list(dict.fromkeys(matches)), []
    objections = {column: why for column in candidates if (why := _objection(table, column))}
    copies, leaks = _set_by_label(table, [c for c in candidates if c not in objections], labels)
    objections |= dict.fromkeys(copies, "repeats the label")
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
    if leaks:
        notices.append(
            f"{table.path}: these features are constant within each class: {listing(leaks)}. If "
            "one was made from the label, remove it or set data.feature_columns."
        )
    if id_like := [c for c in columns if c.lower().endswith("id") and _is_whole(table, c)]:
        notices.append(
            f"{table.path}: these features end in 'id' and hold whole numbers: "
            f"{listing(id_like)}. If one is an id, call it id or group, or set "
            "data.feature_columns."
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
    if _ID_LIKE.fullmatch(key) or (_WHOLE_ID_LIKE.fullmatch(key) and _is_whole(table, column)):
        return "named like an id"
    if column in table.index_columns:
        return "the pandas index"
    if key in _LABEL_LIKE:
        return "named like a label"
    if not table.is_numeric(column):
        return "no numbers"
    return "numbers the rows" if _numbers_the_rows(table.integers(column)) else None


def _is_whole(table: Table, column: str) -> bool:
    return table.integers(column) is not None


def _set_by_label(
    table: Table, columns: Sequence[str], labels: Texts
) -> tuple[list[str], list[str]]:
    """Of the columns with one value for each class: sure copies of the label, and the others."""
    names = {name for name in set(labels) if name and name_key(name) not in MISSING}
    firsts: dict[str, int] = {}
    pairs = [
        (row, firsts.setdefault(name, row)) for row, name in enumerate(labels) if name in names
    ]
    repeats = np.array([pair for pair in pairs if pair[0] != pair[1]])
    copies: list[str] = []
    others: list[str] = []
    if len(firsts) < 2 or not len(repeats):
        return copies, others
    for column in columns:
        cells = table.cells[column]
        # A few rows rule out most features.
        few = all(cells[int(row)] == cells[int(first)] for row, first in repeats[:_COPY_ROWS])
        if few and cells.take(repeats[:, 0]).equals(cells.take(repeats[:, 1])):
            values = len({cells[row].as_py() for row in firsts.values()})
            if values == len(firsts) and len(repeats) >= _COPY_ROWS:
                copies.append(column)
            elif values > 1:
                others.append(column)
    return copies, others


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
