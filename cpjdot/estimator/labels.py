"""The labels in `y`, read by the rules that the commands apply to a label column."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, column_or_1d

from cpjdot.data.domain import Domain, Texts, blanks, texts
from cpjdot.data.limits import check_classes
from cpjdot.data.matching.class_maps import map_classes
from cpjdot.data.matching.classes import class_doubts, read_as_classes
from cpjdot.data.matching.markers import without_stray_markers
from cpjdot.errors import InputError
from cpjdot.names import BLANKS, Alert, Caveat, counted, is_missing, listing, name_key, tally
from cpjdot.predictor.folder import ModelCard
from cpjdot.predictor.labels import with_model_labels
from cpjdot.settings.data import DataSettings

UNLABELED = (-1, "-1", "")
# These are classes as often as they are markers, and only a source can settle which.
DOUBTFUL = ("none", "unknown")


def unsigned_minus_one(y: Any) -> int | None:
    """Return what −1 becomes in an unsigned `y`, if `y` has that but not the number before it."""
    if not hasattr(y, "dtype") or (cells := np.asarray(y)).dtype.kind != "u":
        return None
    top = np.iinfo(cells.dtype).max
    return top if top in cells and top - 1 not in cells else None


def unsigned_marker(y: Any, sample_domain: Any) -> int | None:
    """Return `unsigned_minus_one`, unless a source row has it or it is one of only two labels."""
    if (top := unsigned_minus_one(y)) is None:
        return None
    cells, domains = np.ravel(y), np.ravel(sample_domain)
    has_signs = domains.shape == cells.shape and domains.dtype.kind in "if"
    in_source = has_signs and top in cells[domains > 0]
    return None if in_source or len(np.unique(cells)) < 3 else top


def label_names(y: Any, marker: int | None = None) -> tuple[Texts, dict[str, Any]]:
    """Return each row's label as text, or None, and the value of `y` behind each text, sorted.

    `marker` is one more number that stands for no label.
    """
    if y is None:
        raise InputError("SetClassifier requires y to be passed, but the target y is None.")
    if isinstance(y, list | tuple):
        y = np.array(y, dtype=object)  # or a −1 among names would become text
    cells = pd.Series(column_or_1d(y, warn=True))
    blank = cells.isna() | cells.isin(UNLABELED)
    if marker is not None:
        blank |= cells == marker
    if len({isinstance(cell, str) for cell in cells[~blank]}) > 1:
        blank |= cells.map(lambda cell: isinstance(cell, str) and is_missing(cell))
        if any(isinstance(cell, str) for cell in cells[~blank]):
            raise InputError(
                "y mixes names and numbers. Use one kind, and −1 or None for no label."
            )
    labels = np.array(cells[~blank].tolist())
    check_classification_targets(labels)
    if labels.dtype.kind == "f" and blank.any():
        labels = labels.astype(np.int64)  # only the NaN made them floats
    names = blanks(len(cells))
    names[~blank.to_numpy()] = texts(map(str, labels.tolist()))
    return names, {str(value): value for value in np.unique(labels).tolist()}


def settle_one_domain(rows: Domain, data: DataSettings, marker: int | None) -> Domain:
    """Map the classes and blank the markers of rows that all come from one place.

    `marker` is a number that `label_names` has blanked already.
    """
    if marker is not None:
        text = (
            f"In y, {marker} is read as no label, since −1 becomes that in an unsigned type. If it "
            "is a class, convert y with astype(int)."
        )
        rows = rows.noting(Alert(text))
    rows = map_classes(rows.take(np.arange(0)), rows, data)[1]
    declared = set((data.class_map or {}).values())
    names = set(rows.labels) - {None} - declared
    # One of only two labels, as in "+" and "-", must be a class for there to be any sets.
    unsure = {*DOUBTFUL, *(BLANKS if len(set(rows.labels) - {None}) == 2 else ())}
    if markers := {name for name in names if is_missing(name) and name_key(name) not in unsure}:
        text = (
            f"In y, {tally(n for n in rows.labels if n in markers)} is read as no label. If it is "
            "a class, rename it."
        )
        labels = texts(None if name in markers else name for name in rows.labels)
        rows = replace(rows, labels=labels).noting(Alert(text))
    if doubtful := sorted(name for name in names if name_key(name) in unsure):
        text = (
            f"In y, {listing(doubtful)} is taken for a class. If it marks a missing label, the "
            "coverage is wrong: write None there."
        )
        rows = rows.noting(Alert(text))
    return rows


def settle_two_domains(source: Domain, target: Domain, data: DataSettings) -> tuple[Domain, Domain]:
    """Match the target's labels to the source's classes. Unlike a command, keep the others too."""
    source, target = without_stray_markers(*map_classes(source, target, data), data)
    if not (labelled := source.has_label).all():
        notice = f"Left out {counted((~labelled).sum(), 'source row')} without a label."
        source = source.take(labelled).noting(notice)
    target, own = read_as_classes(target, sorted(set(source.labels)))
    if unknown := {name for name in own if name_key(name) in DOUBTFUL}:
        text = (
            f"The target's label {tally(n for n in target.labels if n in unknown)} is read as no "
            "label. If those samples are of other classes, or were too hard to label, the "
            "coverage does not hold for them."
        )
        labels = texts(None if name in unknown else name for name in target.labels)
        target = replace(target, labels=labels).noting(Caveat(text))
    if own := own - unknown:
        text = (
            f"Only the target has the classes {tally(n for n in target.labels if n in own)}. If "
            "one marks a missing label, or is another name for a class of the source, the "
            "coverage is wrong: correct y."
        )
        target = target.noting(Alert(text))
    return source, target


def found_classes(
    labels: Texts, values: dict[str, Any], data: DataSettings
) -> tuple[tuple[str, ...], NDArray[Any], list[str]]:
    """Return the classes among `labels` as names and as the sorted values of `y`, and notices."""
    given = [name for name in labels if name is not None]
    if len(names := set(given)) < 2:
        raise InputError(
            f"y has {'one class' if names else 'no label'}, and sets need at least two. "
            "−1 and None mark a row without a label, so a class cannot be called that."
        )
    check_classes("y", names, len(given), data.max_classes)
    if not values.keys() >= names:  # a class map has named new classes
        values = {name: name for name in sorted(names)}
    classes = tuple(name for name in values if name in names)
    return classes, np.array([values[name] for name in classes]), class_doubts("y", classes)


def accuracy(likeliest: NDArray[np.integer], y: Any, weights: Any, card: ModelCard) -> float:
    """Return the share of the labelled rows whose `likeliest` class is the one in `y`."""
    top = unsigned_minus_one(y)
    labels = label_names(y, None if str(top) in card.classes else top)[0]
    check_consistent_length(likeliest, labels, weights)
    rows = with_model_labels(Domain("y", texts(map(str, range(len(labels)))), labels), card)
    unknown = {n for n in set(rows.labels) - {None, *card.classes} if name_key(n) in DOUBTFUL}
    rows = replace(rows, labels=texts(None if name in unknown else name for name in rows.labels))
    if not len(rows := rows.take(rows.has_label)):
        raise InputError("y has no label, so there is nothing to score. Give labelled rows.")
    kept = rows.ids.astype(int)
    is_right = texts(card.classes)[likeliest[kept]] == rows.labels
    return float(
        np.average(is_right, weights=None if weights is None else np.asarray(weights)[kept])
    )


def unseen_classes(source: Domain, target: Domain) -> list[str]:
    """Warn that classes known by one label suggest as many unknown ones (Good and Turing)."""
    given = target.labels[target.has_label]
    counts = pd.Series([*source.labels, *given]).value_counts()
    if not (lone := int((counts[given] == 1).sum())):
        return []
    text = (
        f"{lone} of the target's {len(given)} labels are the only one of their class, so about "
        f"{lone / len(given):.0%} of new samples may be of a class that y lacks. No set holds "
        "such a class, so coverage falls by up to that share. Add labels, or merge classes."
    )
    return [Caveat(text)]
