"""Which of a table's columns are features: numbers and categories, but never ids or labels."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from cpjdot.data.coding import MOST_CATEGORIES, category_key
from cpjdot.data.domain import Expected, Texts, is_given, split_name
from cpjdot.data.readers.roles import LABEL_COLUMNS
from cpjdot.data.tables.table import Table
from cpjdot.errors import InputError
from cpjdot.names import Alert, is_missing, listing, name_key, word_key
from cpjdot.settings.data import DataSettings

_NO_NUMBERS, _NAMED_ID = "no numbers", "named like an id"
_NAMED_LABEL, _REPEATS_LABEL = "named like a label", "repeats the label"
_GIVES_LABEL, _NUMBERS_ROWS = "gives the label away", "numbers the rows"
_SUSPECT = (_NAMED_LABEL, _REPEATS_LABEL, _GIVES_LABEL, _NUMBERS_ROWS)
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
# In fewer rows, a column of counts can hold distinct numbers by chance.
_ID_ROWS = 20
# A feature can match the labels by chance, unless this many rows repeat an earlier row's class.
_COPY_ROWS = 10


def feature_columns(
    table: Table, candidates: Sequence[str], labels: Texts, data: DataSettings, expected: Expected
) -> tuple[list[str], list[str], list[str]]:
    """Return the numeric and the categorical columns, as chosen or else as found, and notices.

    A frame was handed over as features. So a column of it that only looks like a label or like row
    numbers stays, with a warning, and its text is categorical where a file's would be refused.
    """
    if expected.new_samples:
        require_columns(table.path, (*expected.numbers, *(expected.categories or ())), candidates)
    auto = data.categorical == "auto"
    side = set(map(name_key, data.side_columns))
    patterns = [] if auto else [name for name in data.categorical if name_key(name) not in side]
    named = set(_all_matches(table, candidates, patterns, "data.categorical"))
    detect = auto and expected.categories is None
    notices: list[str] = []
    if detect and table.in_memory:
        codes = [c for c in candidates if c not in named and _holds_codes(table, c)]
        named |= {*table.categorical, *codes}
        if codes:
            text = (
                f"{table.path}: these columns mix numbers with words or have leading zeros, so "
                f"they are read as categories: {listing(codes)}. If they are numbers, convert them."
            )
            notices.append(Alert(text))
    known = set(map(name_key, expected.categories or ()))
    categories = [column for column in candidates if column in named or name_key(column) in known]
    if data.feature_columns:
        chosen = _all_matches(table, candidates, data.feature_columns, "data.feature_columns")
        if detect:
            categories = [
                c for c in chosen if c in named or (not table.is_numeric(c) and _values(table, c))
            ]
        return [column for column in chosen if column not in categories], categories, notices

    candidates = [column for column in candidates if column not in categories]
    objections = {column: why for column in candidates if (why := _objection(table, column))}
    wanted = set(map(name_key, expected.numbers))
    for column in [column for column, why in objections.items() if why == _NO_NUMBERS]:
        if name_key(column) in wanted:
            del objections[column]
        elif detect and (why := _not_categorical(table, column, labels)):
            objections[column] = why
        elif detect:
            categories.append(column)
            del objections[column]
    numbers = [c for c in candidates if c not in objections and c not in categories]
    copies, leaks = _set_by_label(table, numbers, labels)
    objections |= dict.fromkeys(copies, _REPEATS_LABEL)
    if table.in_memory and (kept := _only_suspect(table, objections)):
        objections = {column: why for column, why in objections.items() if column not in kept}
        categories += [column for column in kept if not table.is_numeric(column)]
        suspects = listing(f"{column} ({why})" for column, why in kept.items())
        text = f"{table.path}: check that these columns are meant as features: {suspects}."
        notices.append(text if expected.new_samples else Alert(text))
    numbers = [c for c in candidates if c not in objections and c not in categories]
    if objections:
        left_out = listing(f"{column} ({why})" for column, why in objections.items())
        text = (
            f"{table.path}: these columns are not used as features: {left_out}. Set "
            "data.feature_columns to choose otherwise. If one names what related samples share, "
            "such as a patient, give it as data.group_by."
        )
        notices.append(Alert(text) if table.in_memory else text)
    return numbers, categories, notices + _doubts(table, numbers, leaks)


def require_columns(name: object, wanted: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Find each of a model's columns, in any case and spacing, or refuse the input."""
    exact = set(columns)
    loose = {} if exact.issuperset(wanted) else {name_key(column): column for column in columns}
    found = {n: n if n in exact else loose.get(name_key(n), "") for n in wanted}
    if absent := [own for own, column in found.items() if not column]:
        raise InputError(
            f"{name} lacks {len(absent)} of the model's {len(found)} feature columns: "
            f"{listing(absent)}. Add or rename them."
        )
    return list(found.values())


def _only_suspect(table: Table, objections: dict[str, str]) -> dict[str, str]:
    """Pick the objections that a frame overrules. `NO` with fractions is a gas, and no id."""

    def has_fractions(column: str) -> bool:
        if table.is_text(column) or not table.is_numeric(column):
            return False
        return bool((table.numbers([column], np.float64, allow_missing=True) % 1 > 0).any())

    return {
        column: why
        for column, why in objections.items()
        if why in _SUSPECT or (why == _NAMED_ID and has_fractions(column))
    }


def _holds_codes(table: Table, column: str) -> bool:
    if not table.is_text(column) or _objection(table, column) or not table.holds_codes(column):
        return False
    return len(_values(table, column)) <= MOST_CATEGORIES


def _doubts(table: Table, columns: Sequence[str], leaks: Sequence[str]) -> list[str]:
    notices = []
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
    return notices


def _not_categorical(table: Table, column: str, labels: Texts) -> str | None:
    """Why a column without numbers should not be taken for categories unasked."""
    if not (table.is_text(column) and (values := _values(table, column))):
        return _NO_NUMBERS
    if word_key(column) in LABEL_COLUMNS:
        return _NAMED_LABEL
    if all(map(split_name, values)):
        return "names splits, but is not called split"
    cells = table.text(column)
    if len(set(cells)) < 2:
        return "always the same"
    if len(values) > min(MOST_CATEGORIES, is_given(cells).sum() / 2):
        return "too many different texts for categories"
    pairs = {pair for pair in zip(cells, labels, strict=True) if pair[1] is not None}
    repeats = sum(label is not None for label in labels) - len(pairs)
    if repeats >= _COPY_ROWS and len(pairs) == len({cell for cell, _ in pairs}):
        return _GIVES_LABEL
    return None


def _values(table: Table, column: str) -> set[str]:
    return {key for cell in set(table.text(column)) if (key := category_key(cell))}


def _all_matches(
    table: Table, candidates: Sequence[str], patterns: Sequence[str], setting: str
) -> list[str]:
    exact = set(candidates)
    matches = ([p] if p in exact else _matches(table, candidates, p, setting) for p in patterns)
    return list(dict.fromkeys(chain.from_iterable(matches)))


def _matches(table: Table, candidates: Sequence[str], pattern: str, setting: str) -> list[str]:
    key = name_key(pattern)
    matches = [c for c in candidates if name_key(c) == key or fnmatchcase(name_key(c), key)]
    if not matches:
        raise InputError(
            f"{table.path} has no feature column '{pattern}'. Add it, or check "
            f"{setting}. Its columns are {listing(table.columns)}."
        )
    return matches


def _objection(table: Table, column: str) -> str | None:
    """Why a column should not be taken for a feature unasked."""
    key = word_key(column)
    if _ID_LIKE.fullmatch(key) or (_WHOLE_ID_LIKE.fullmatch(key) and _is_whole(table, column)):
        return _NAMED_ID
    if column in table.index_columns:
        return "the pandas index"
    if key in _LABEL_LIKE:
        return _NAMED_LABEL
    if not table.is_numeric(column):
        return _NO_NUMBERS
    return _NUMBERS_ROWS if _numbers_the_rows(table.integers(column)) else None


def _is_whole(table: Table, column: str) -> bool:
    return table.integers(column) is not None


def _set_by_label(
    table: Table, columns: Sequence[str], labels: Texts
) -> tuple[list[str], list[str]]:
    """Of the columns with one value for each class: sure copies of the label, and the others."""
    names = {name for name in set(labels) if name and not is_missing(name)}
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
