"""Limits on an input's size, far above real use. Beyond them, a mistake is the likelier cause."""

import re
from collections.abc import Collection

from cpjdot.errors import InputError
from cpjdot.names import listing

MOST_COLUMNS = 100_000
MOST_CLASSES = 10_000
# Labels that look like measurements, or that rarely repeat, are refused from these counts on.
MOST_FRACTIONS, MOST_UNREPEATED = 100, 1000
# A categorical column may have more values than this only if they repeat.
MOST_DISTINCT_VALUES = 10_000


def check_columns(name: object, count: int) -> None:
    """Refuse a table that is too wide to read cell by cell."""
    if count > MOST_COLUMNS:
        raise InputError(
            f"{name} has {count:,} columns, and the limit is {MOST_COLUMNS:,}. If its samples are "
            "in columns, transpose it. Otherwise save it as np.savez('data.npz', features=..., "
            "labels=...), which has no such limit."
        )


def check_classes(name: str, classes: Collection[str], rows: int, most: int | None) -> None:
    """Refuse labels that are probably ids or measurements. `most` is `data.max_classes`."""
    limit, kind = most or MOST_CLASSES, "classes"
    if most is None and all(re.fullmatch(r"[-+]?\d*[.,]?\d+(e[-+]?\d+)?", n) for n in classes):
        fractions = sum(bool(re.search(r"[.,]\d*[1-9]", n)) for n in classes)
        if 2 * fractions > len(classes):
            limit, kind = MOST_FRACTIONS, "classes that are named by decimal numbers"
    if most is None and rows < 2 * len(classes) and limit > MOST_UNREPEATED:
        limit, kind = MOST_UNREPEATED, "classes with fewer than two samples on average"
    if len(classes) > limit:
        raise InputError(
            f"{name} has {len(classes):,} different labels in {rows:,} rows, and the limit is "
            f"{limit:,} {kind}. The labels look like ids or measurements: "
            f"{listing(sorted(classes))}. Name the right column with data.label_column, or bin "
            "the measurements. If they are classes, raise data.max_classes."
        )


def check_categories(column: str, distinct: int, rows: int) -> None:
    """Refuse a categorical column whose values hardly repeat."""
    if distinct > max(MOST_DISTINCT_VALUES, rows / 2):
        raise InputError(
            f"The categorical column {column} has {distinct:,} different values in {rows:,} rows, "
            f"and the limit is {MOST_DISTINCT_VALUES:,} values that rarely repeat. They look like "
            "ids or measurements. Leave the column out, or do not declare it categorical."
        )
