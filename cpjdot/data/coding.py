"""Categorical columns and missing values as numbers, the way scikit-learn's users would do it.

A coding is fitted on the source alone, so it knows nothing of the rows that calibrate. It equals
`SimpleImputer(strategy="median", add_indicator=True)` beside
`OneHotEncoder(handle_unknown="ignore")`, but is stored as JSON, and not as a pickle.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from cpjdot.data.limits import check_categories
from cpjdot.names import BLANKS, Alert, counted, listing, name_key
from cpjdot.settings.section import Section

# Beyond these, the rarest categories of a column count as unknown.
MOST_CATEGORIES = 100

Numbers = NDArray[np.float32]  # [rows, numeric columns], with NaN for a missing value
Categories = NDArray[np.object_]  # [rows, categorical columns], with None for a missing value


class NumberColumn(Section):
    """A missing value becomes `fill`. If `flagged`, one more feature says that it was missing."""

    name: str
    fill: float
    flagged: bool


class CategoryColumn(Section):
    """One feature for each of `values`, which are name keys, or None for a missing value."""

    name: str
    values: tuple[str | None, ...]


class Coding(Section):
    numbers: tuple[NumberColumn, ...]
    categories: tuple[CategoryColumn, ...]

    @property
    def number_names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.numbers)

    @property
    def category_names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.categories)

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The columns that `encode` returns."""
        flags = (f"{column.name} missing" for column in self.numbers if column.flagged)
        hot = (f"{c.name}={value or ''}" for c in self.categories for value in c.values)
        return (*self.number_names, *flags, *hot)

    def encode(self, numbers: Numbers, categories: Categories | None) -> Numbers:
        features = np.zeros((len(numbers), len(self.feature_names)), np.float32)
        missing, start = np.isnan(numbers), len(self.numbers)
        features[:, :start] = numbers
        fills = np.array([column.fill for column in self.numbers], np.float32)
        np.copyto(features[:, :start], fills, where=missing)
        flags = missing[:, [column.flagged for column in self.numbers]]
        features[:, start : start + flags.shape[1]] = flags
        start += flags.shape[1]
        for column, cells in zip(self.categories, _columns(categories), strict=True):
            codes = _codes(column, cells)
            known = np.flatnonzero(codes >= 0)
            features[known, start + codes[known]] = 1
            start += len(column.values)
        return features

    def respell(self, categories: Categories | None) -> Categories | None:
        """Write each code as the known category of equal value, if there is exactly one.

        pandas, JSON and spreadsheets all turn the postcode 01001 into the number 1001.
        """
        if categories is None:
            return None
        respelt = categories.copy()
        for column, cells in zip(self.categories, respelt.T, strict=True):
            by_value: dict[Decimal | None, list[str | None]] = {}
            for known in column.values:
                by_value.setdefault(_value(known), []).append(known)
            by_value.pop(None, None)
            alike = {cell: by_value.get(_value(category_key(cell)), []) for cell in set(cells)}
            cells[:] = [alike[cell][0] if len(alike[cell]) == 1 else cell for cell in cells]
        return respelt

    def notices(self, name: str, numbers: Numbers, categories: Categories | None) -> list[str]:
        """Say what `encode` fills in and what it does not know. What is new to it is an `Alert`."""
        notices: list[str] = []
        counts = zip(self.numbers, np.isnan(numbers).sum(0).tolist(), strict=True)
        if gaps := [(column, count) for column, count in counts if count]:
            filled = listing(f"{column.name} ({count:,})" for column, count in gaps)
            text = f"{name}: missing values get the source's median: {filled}."
            notices.append(text if all(column.flagged for column, _ in gaps) else Alert(text))
        unknown = Counter(
            f"{column.name}={(value or '')[:40]}"
            for column, cells in zip(self.categories, _columns(categories), strict=True)
            for value in cells[_codes(column, cells) < 0]
        )
        if unknown:
            text = (
                f"{name}: the source lacks the category in {counted(unknown.total(), 'cell')}, or "
                f"it is not among a column's {MOST_CATEGORIES} commonest, so it is read as none of "
                f"the known ones: {listing(unknown)}."
            )
            notices.append(Alert(text))
        return notices


def fit_coding(
    number_names: Sequence[str],
    numbers: Numbers,
    category_names: Sequence[str],
    categories: Categories | None,
) -> Coding:
    number_columns = []
    for name, values in zip(number_names, numbers.T, strict=True):
        known = values[~np.isnan(values)]
        fill = float(np.median(known)) if len(known) else 0.0
        number_columns.append(NumberColumn(name=name, fill=fill, flagged=len(known) < len(values)))
    category_columns = []
    for name, cells in zip(category_names, _columns(categories), strict=True):
        counts: Counter[str | None] = Counter()
        for cell, count in Counter(cells).items():
            counts[category_key(cell)] += count
        check_categories(name, len(counts), len(cells))
        common = sorted(counts, key=lambda key: (-counts[key], key or ""))[:MOST_CATEGORIES]
        in_order = tuple(sorted(common, key=lambda key: (key is None, key)))
        category_columns.append(CategoryColumn(name=name, values=in_order))
    return Coding(numbers=tuple(number_columns), categories=tuple(category_columns))


def category_key(cell: str | None) -> str | None:
    """Categories match in any case and spacing, and `NA` and the like are missing."""
    key = None if cell is None else name_key(unicodedata.normalize("NFKC", cell))
    return None if key in BLANKS else key or None


def has_gaps(numbers: Numbers) -> bool:
    return bool(np.isnan(numbers.min(initial=0)))  # NaN spreads, and no mask is needed


def _value(key: str | None) -> Decimal | None:
    return Decimal(key) if key and re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", key) else None


def _columns(categories: Categories | None) -> list[NDArray[np.object_]]:
    return [] if categories is None else list(categories.T)


def _codes(column: CategoryColumn, cells: NDArray[np.object_]) -> NDArray[np.int64]:
    """Each cell's place among the column's values, or −1."""
    places = {value: at for at, value in enumerate(column.values)}
    codes = {cell: places.get(category_key(cell), -1) for cell in set(cells)}
    return np.fromiter(map(codes.__getitem__, cells), np.int64, len(cells))
