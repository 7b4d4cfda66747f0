"""New tables, read by the code that read the training data, and with the model's decisions."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cpjdot.data.coding import Coding, NumberColumn, has_gaps
from cpjdot.data.domain import Domain, Expected
from cpjdot.data.inputs import read_samples
from cpjdot.data.matching.columns import encoded
from cpjdot.data.matching.side_columns import encode_side
from cpjdot.data.readers.feature_columns import require_columns
from cpjdot.data.readers.sample_tables import read_content, read_roles
from cpjdot.data.tables.table import Table
from cpjdot.names import Alert, listing, natural_order
from cpjdot.predictor.folder import ModelCard
from cpjdot.settings.data import DataSettings


def input_columns(card: ModelCard) -> tuple[str, ...]:
    """List the columns that a table must have, if the model knows its features by name."""
    if card.coding is not None:
        return (*card.coding.number_names, *card.coding.category_names)
    return card.feature_names or ()


def reading_of(card: ModelCard, data: DataSettings | None = None) -> tuple[DataSettings, Expected]:
    """Return how a model reads new samples: as in training, but for what `data` changes."""
    data, defaults = data or DataSettings(), DataSettings()
    changes: dict[str, Any] = {
        key: value
        for key, value in card.reading.items()
        if getattr(data, key) == getattr(defaults, key)
    }
    if input_columns(card) and not data.feature_columns:
        changes["feature_columns"] = list(input_columns(card))
    coding = card.coding
    expected = Expected(
        card.classes,
        coding.number_names if coding else card.feature_names or (),
        coding.category_names if coding else (),
        has_features=not card.takes_images,
        allows_missing=coding is not None or card.medians is not None,
        new_samples=True,
    )
    return data.model_copy(update=changes), expected


def read_input(path: str | Path, card: ModelCard, data: DataSettings | None = None) -> Domain:
    """Read every sample of a file or folder. From a table, this picks the model's own columns."""
    data, expected = reading_of(card, data)
    return read_samples(path, data, every_image=True, expected=expected)


def table_samples(table: Table, card: ModelCard) -> Domain:
    """Read the samples of a frame or a request, as `read_input` reads a file's."""
    data, expected = reading_of(card)
    samples, others = read_roles(table, data, expected)
    if not input_columns(card) and len(others) == card.architecture.width:
        data = data.model_copy(update={"feature_columns": others})  # nothing is left to guess
    return read_content(table, samples, others, data, expected)


def as_model_features(samples: Domain, card: ModelCard) -> Domain:
    """Order and code the columns as in training. Samples that already are so stay as they are."""
    if samples.side_cells is not None and card.side_coding is not None:
        samples = encode_side(samples, card.side_coding, card.reading["side_columns"])
    if samples.features is None:
        return samples
    names = samples.feature_names
    if names is not None and not input_columns(card):
        samples = _by_position(samples)
    elif names is not None and names != card.feature_names:
        samples = _in_model_order(samples, card)
        if card.coding is not None:
            return encoded(samples, card.coding)
    if not has_gaps(features := np.asarray(samples.features)):
        return samples
    if card.coding is not None and names == card.coding.number_names == card.feature_names:
        return encoded(samples, card.coding)
    if card.medians is None or len(card.medians) != features.shape[1]:
        return samples
    titles = card.feature_names or [f"column {at}" for at in range(len(card.medians))]
    pairs = zip(titles, card.medians, strict=True)
    columns = tuple(NumberColumn(name=name, fill=fill, flagged=False) for name, fill in pairs)
    filled = encoded(samples, Coding(numbers=columns, categories=()))
    return replace(filled, feature_names=card.feature_names)


def _in_model_order(samples: Domain, card: ModelCard) -> Domain:
    """Pick the model's numeric and categorical columns, whichever kind each was read as."""
    numbers = card.coding.number_names if card.coding else input_columns(card)
    categories = card.coding.category_names if card.coding else ()
    if (samples.feature_names, samples.category_names) != (numbers, categories):
        cells = [pa.array(column) for column in np.asarray(samples.features).T]
        if samples.categories is not None:
            cells += [pa.array(column, pa.string()) for column in samples.categories.T]
        names = [*(samples.feature_names or ()), *samples.category_names]
        rows = np.arange(len(samples))
        table = Table(Path(samples.name), pa.table(cells, names=names), rows, in_memory=True)
        found = require_columns(samples.name, (*numbers, *categories), names)
        words = [table.text(column) for column in found[len(numbers) :]]
        samples = replace(
            samples,
            features=table.numbers(found[: len(numbers)], allow_missing=True),
            feature_names=numbers,
            categories=np.stack(words, axis=1) if words else None,
            category_names=categories,
        )
    if card.coding is None:
        return samples
    return replace(samples, categories=card.coding.respell(samples.categories))


def _by_position(samples: Domain) -> Domain:
    """Warn that a model without column names cannot check their order, unless they are numbered."""
    names = list(samples.feature_names or ())
    samples = replace(samples, feature_names=None)
    is_numbered = len({re.sub(r"\d+$", "", name) for name in names}) == 1
    if is_numbered and names == sorted(names, key=natural_order):
        return samples
    text = (
        f"This model knows no column names, so those of {samples.name} are taken in their order: "
        f"{listing(names)}. The sets are wrong unless that is the order of training."
    )
    return samples.noting(Alert(text))
