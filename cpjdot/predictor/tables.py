"""New tables, read and coded as the model's own training data was."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpjdot.data.coding import Coding, frame_columns, has_gaps
from cpjdot.data.domain import Domain, Expected, blanks, texts
from cpjdot.data.inputs import read_samples
from cpjdot.data.matching.columns import encoded
from cpjdot.predictor.folder import ModelCard
from cpjdot.settings.data import DataSettings


def input_columns(card: ModelCard) -> tuple[str, ...]:
    """The columns that a table must have, if the model knows its features by name."""
    if card.coding is not None:
        return (*card.coding.number_names, *card.coding.category_names)
    return card.feature_names or ()


def read_input(path: str | Path, card: ModelCard, data: DataSettings) -> Domain:
    """Every sample of a file or folder. From a table, this picks the model's own columns."""
    coding = card.coding
    numbers = coding.number_names if coding else card.feature_names or ()
    categories = coding.category_names if coding else ()
    changes: dict[str, Any] = {k: v for k, v in card.reading.items() if getattr(data, k) == "auto"}
    if input_columns(card) and not data.feature_columns:
        changes["feature_columns"] = list(input_columns(card))
    expected = Expected(
        card.classes,
        numbers,
        categories,
        has_features=not card.takes_images,
        allows_missing=coding is not None,
        new_samples=True,
    )
    data = data.model_copy(update=changes)
    return coded_samples(read_samples(path, data, every_image=True, expected=expected), coding)


def coded_samples(samples: Domain, coding: Coding | None) -> Domain:
    """A table's samples as the model's features. Those that already are stay as they are."""
    if coding is None or samples.features is None or samples.feature_names is None:
        return samples
    if samples.feature_names == coding.feature_names and not has_gaps(samples.features):
        return samples
    frame = pd.DataFrame(samples.features, columns=samples.feature_names)
    if samples.categories is not None:
        frame = frame.join(pd.DataFrame(samples.categories, columns=samples.category_names))
    numbers, categories = frame_columns(frame, coding.number_names, coding.category_names)
    return encoded(replace(samples, features=numbers, categories=categories), coding)


def coded_frame(name: str, frame: pd.DataFrame, coding: Coding) -> Domain:
    numbers, categories = frame_columns(frame, coding.number_names, coding.category_names)
    ids = texts(map(str, range(len(frame))))
    samples = Domain(name, ids, blanks(len(ids)), features=numbers, categories=categories)
    return encoded(samples, coding)


def named_columns(rows: Any, coding: Coding) -> Any:
    """Unnamed rows as a frame, if their places are enough to tell the columns; else as given."""
    is_unnamed = isinstance(rows, np.ndarray | list | tuple) or (
        isinstance(rows, pd.DataFrame) and isinstance(rows.columns, pd.RangeIndex)
    )
    if not is_unnamed or (coding.numbers and coding.categories):
        return rows
    names = (*coding.number_names, *coding.category_names)
    cells = np.array(rows, dtype=None if isinstance(rows, np.ndarray) else object, ndmin=2)
    is_table = cells.shape[1:] == (len(names),) and not any(
        isinstance(c, dict) for c in cells[:1, 0]
    )
    return pd.DataFrame(cells, columns=names) if is_table else rows
