"""Whatever a caller hands to a predictor, as samples that are checked against the model."""

import io
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_list_like
from scipy.sparse import issparse
from torch import Tensor

from cpjdot.data.coding import has_gaps
from cpjdot.data.domain import Domain, Texts, blanks, texts
from cpjdot.data.provenance import differences, preprocessing
from cpjdot.data.readers.roles import is_file_column
from cpjdot.data.readers.sample_tables import read_roles
from cpjdot.data.tables.frames import as_pandas, frame_table, has_column_names, is_frame, text_frame
from cpjdot.errors import InputError
from cpjdot.names import Alert, listing, name_key
from cpjdot.predictor.folder import ModelCard
from cpjdot.predictor.payloads import IMAGE_TYPES, image_source, names_a_path
from cpjdot.predictor.tables import (
    as_model_features,
    input_columns,
    read_input,
    reading_of,
    table_samples,
)

logger = logging.getLogger(__name__)

NAME = "The input"
_NOT_FEATURES = ("id", "label", "group", "split")
_IMAGE_COLUMNS = ("image", "path")


def as_samples(inputs: Any, card: ModelCard, *, read_paths: bool = True) -> Domain:
    """Call `read_quietly`, and log a warning for whatever did not match the model."""
    samples = read_quietly(inputs, card, read_paths=read_paths)
    log_alerts(samples, since=inputs if isinstance(inputs, Domain) else None)
    return samples


def log_alerts(samples: Domain, since: Domain | None = None) -> None:
    """Log the samples' alerts, but for those that they already had at an earlier step."""
    for notice in samples.notices[len(since.notices) if since is not None else 0 :]:
        if isinstance(notice, Alert):
            logger.warning("%s", notice)


def read_quietly(inputs: Any, card: ModelCard, *, read_paths: bool = True) -> Domain:
    """Turn any input into samples that the model can take. Images in memory stand in `paths`.

    Without `read_paths`, no input can make it open a file. No error quotes an input's content.
    """
    if isinstance(inputs, np.ndarray) and not inputs.ndim:
        inputs = inputs.item()
    if isinstance(inputs, str | Path) and read_paths and names_a_path(inputs):
        samples = read_input(inputs, card)
    elif isinstance(inputs, Domain):
        samples = inputs
    elif (frame := _as_frame(_with_names(inputs, card))) is not None:
        samples = _from_frame(frame, card, read_paths)
    else:
        samples = _from_rows(inputs, read_paths)
    samples = as_model_features(samples, card)
    _check_fit(samples, card)
    return samples


def _check_fit(samples: Domain, card: ModelCard) -> None:
    width = card.architecture.width
    if not len(samples):
        return
    if samples.features is None:
        if not card.takes_images:
            raise InputError(
                f"{samples.name} holds images, but this model was trained on {width} features and "
                "has no backbone. Give features made like the training data's, or train from the "
                "images with model.frozen=true."
            )
    elif not card.takes_features:
        raise InputError(
            f"{samples.name} holds features, but this model was fine-tuned on images. Give images."
        )
    elif card.takes_images and (
        unlike := differences(samples.provenance, preprocessing(card.model))
    ):
        raise InputError(
            f"{samples.name} and this model's data were embedded differently, in "
            f"{', '.join(unlike)}. Give the images, or embed them with the model's settings."
        )
    elif card.coding is not None and samples.features.shape[1] != width:
        raise InputError(
            f"{samples.name} does not have the columns that this model takes. Give a DataFrame or "
            f"a table with {listing(input_columns(card))}."
        )
    elif samples.features.shape[1] != width:
        raise InputError(
            f"{samples.name} has {samples.features.shape[1]} features per sample, but this model "
            f"takes {width}. Give features made like the training data's."
        )
    elif has_gaps(samples.features):  # the model has no medians to fill them with
        raise _not_finite(samples.features, samples.name, samples.feature_names)


def as_texts(values: Any) -> Texts:
    """A list or a column of names as text, with None for blanks."""
    listed = values.tolist() if hasattr(values, "tolist") else values
    names = np.array(list(listed) if isinstance(listed, Iterator) else listed, dtype=object)
    names = names[:, 0] if names.shape[1:] == (1,) else names
    if names.ndim != 1 or any(np.ndim(name) for name in names):
        raise InputError(
            f"Labels or groups of the shape {list(names.shape)} cannot be read. Give a list with "
            "one name for each sample, and not one-hot rows."
        )
    return texts(None if pd.isna(name) else str(name).strip() or None for name in names)


def _with_names(rows: Any, card: ModelCard) -> Any:
    """Give unnamed rows the columns of a coded model, if their places are enough to tell them."""
    coding = card.coding
    is_bare = isinstance(rows, pd.DataFrame) and not has_column_names(rows)
    is_array = isinstance(rows, np.ndarray | list | tuple)
    if coding is None or not (is_bare or is_array) or (coding.numbers and coding.categories):
        return rows
    names = input_columns(card)
    cells = np.array(rows, dtype=None if isinstance(rows, np.ndarray) else object, ndmin=2)
    if cells.shape[1:] != (len(names),) or any(isinstance(c, dict) for c in cells[:1, 0]):
        return rows
    return pd.DataFrame(cells, rows.index if is_bare else None, names)


def _as_frame(inputs: Any) -> pd.DataFrame | None:
    """Return the table that a frame, CSV text, records or a dict of columns stand for."""
    if is_frame(inputs):
        return as_pandas(inputs)
    if isinstance(inputs, io.StringIO):
        return text_frame(inputs.read(), NAME)
    if isinstance(inputs, pd.Series | Mapping) and _is_record(_plain(inputs), type(inputs)):
        return pd.DataFrame([_plain(inputs)])
    if isinstance(inputs, Mapping):
        try:
            return pd.DataFrame(_plain(inputs))
        except (TypeError, ValueError):
            raise InputError(f"{NAME}'s columns differ in length. Make them equal.") from None
    if isinstance(inputs, list | tuple) and inputs and all(isinstance(r, Mapping) for r in inputs):
        return pd.DataFrame([_plain(record) for record in inputs])
    return None


def _plain(record: Any) -> dict[Any, Any]:
    """MLflow wraps each value in an array. pandas takes none but those with one dimension."""

    def unwrapped(value: Any) -> Any:
        if not isinstance(value, np.ndarray | Tensor) or value.ndim == 1:
            return value
        return list(value) if value.ndim else value.item()

    return {key: unwrapped(value) for key, value in record.items()}


def _is_record(values: Mapping[Any, Any], kind: type) -> bool:
    """One sample's values by column name, as opposed to a column, or to columns by name."""
    named = {name_key(key): value for key, value in values.items() if isinstance(key, str)}
    if issubclass(kind, pd.Series):
        numbers = any(isinstance(value, Real) for value in named.values())
        return numbers or bool(named.keys() & {"features", *_IMAGE_COLUMNS})
    vector = named.pop("features", None)
    if is_list_like(vector):
        return isinstance(next(iter(vector), None), Real)
    return bool(named) and not any(map(is_list_like, named.values()))


def _from_rows(rows: Any, read_paths: bool) -> Domain:
    if isinstance(rows, IMAGE_TYPES):
        rows = [rows]
    elif isinstance(rows, Tensor):
        rows = rows.detach().cpu().float().to_dense().numpy()
    elif issparse(rows):
        rows = rows.toarray()
    elif hasattr(rows, "to_list"):  # a column of pandas or polars
        rows = rows.to_list()
    elif not isinstance(rows, Sequence | np.ndarray | Real):
        raise InputError(
            f"Cannot predict from a {type(rows).__name__}. "
            "Give an array, a DataFrame, a path, or a list of images or of their paths."
        )
    if isinstance(rows, Real) or not all(isinstance(row, IMAGE_TYPES) for row in rows):
        features = _matrix(rows)
        ids = texts(map(str, range(len(features))))
        return Domain(NAME, ids, blanks(len(ids)), features=features)
    images = [image_source(row, at, read_paths=read_paths) for at, row in enumerate(rows)]
    ids = texts(str(x if isinstance(x, str | Path) else at) for at, x in enumerate(images))
    return Domain(NAME, ids, blanks(len(ids)), paths=np.fromiter(images, object))


def _from_frame(frame: pd.DataFrame, card: ModelCard, read_paths: bool) -> Domain:
    """Read a frame as a file's table. Only cells that hold images or vectors are taken apart."""
    if frame.columns.has_duplicates:
        raise InputError(f"{NAME} has two columns of one name. Rename or remove one.")
    images, vectors = _image_column(frame, card), _vector_column(frame, card)
    column = vectors if vectors is not None and (card.takes_features or images is None) else images
    if column is not None:
        content, rest = _from_rows(frame[column], read_paths), frame.drop(columns=column)
    elif not has_column_names(frame) or not len(frame):
        content, rest = _from_rows(frame.to_numpy(), read_paths), frame.iloc[:, :0]
    else:
        return table_samples(frame_table(frame, NAME, input_columns(card)), card)
    if len(content) != len(frame):
        raise InputError(f"{NAME} has one number in each `features` cell. Give a list in each.")
    table = frame_table(rest.drop(columns=[images, vectors], errors="ignore"), NAME)
    table = table if content.paths is None else replace(table, index=content.ids)
    samples = read_roles(table, *reading_of(card))[0]
    return replace(samples, features=content.features, paths=content.paths)


def _vector_column(frame: pd.DataFrame, card: ModelCard) -> Any:
    """Find the column `features`, unless it is one of the model's own or holds lists as text."""
    found = next((c for c in frame.columns if str(c).strip().lower() == "features"), None)
    if found is None or "features" in map(name_key, input_columns(card)):
        return None
    return None if any(isinstance(cell, str) for cell in frame[found].iloc[:1]) else found


def _image_column(frame: pd.DataFrame, card: ModelCard) -> Any:
    """Find `path`, or else a column that is named for images or is the only one, and holds some."""
    if card.feature_names is not None:
        return None
    columns = {name_key(str(column)): column for column in frame.columns}
    chosen = name_key(card.reading.get("file_column", "auto"))
    if sure := [columns[key] for key in (chosen, "path") if key in columns and key != "auto"]:
        return sure[0]
    others = [column for key, column in columns.items() if key not in _NOT_FEATURES]
    named = [columns[key] for key in ("image", *filter(is_file_column, columns)) if key in columns]
    for column in (others if len(others) == 1 else named) if card.takes_images else ():
        if name_key(str(column)) != "features" and any(
            isinstance(cell, IMAGE_TYPES) for cell in frame[column]
        ):
            return column
    return None


def _matrix(rows: Any) -> NDArray[np.float32]:
    try:
        with np.errstate(over="ignore"):  # an overflow is reported below, with its place
            features = np.array(rows, dtype=np.float32, order="C", ndmin=2, copy=None)
    except (TypeError, ValueError, OverflowError):  # their messages quote the value
        raise InputError(
            f"{NAME} is not a matrix of numbers. Give equally long rows of numbers."
        ) from None
    if features.ndim != 2:
        raise InputError(
            f"{NAME} has the shape {list(features.shape)}. Give features as [rows, width], and "
            "images as paths, bytes or PIL images."
        )
    if np.isinf(features).any():
        raise _not_finite(np.where(np.isnan(features), 0, features), NAME)
    return features


def _not_finite(
    features: NDArray[np.floating], name: str, columns: Sequence[str] | None = None
) -> InputError:
    row, column = np.argwhere(~np.isfinite(features))[0]
    return InputError(
        f"{name} has {features[row, column]} in row {row}, column "
        f"{column if columns is None else columns[column]} (counted from 0). "
        "Fill it in, or leave the row out."
    )
