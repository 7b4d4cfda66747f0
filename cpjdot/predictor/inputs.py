"""Whatever a caller hands to a predictor, as samples that are checked against the model."""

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

from cpjdot.data.domain import Domain, Texts, texts
from cpjdot.data.groups.subjects import column_groups
from cpjdot.data.matching.classes import match_names
from cpjdot.data.provenance import differences, preprocessing
from cpjdot.errors import InputError
from cpjdot.names import listing, name_key
from cpjdot.predictor.folder import ModelCard
from cpjdot.predictor.payloads import IMAGE_TYPES, image_source, names_a_path
from cpjdot.predictor.tables import (
    coded_frame,
    coded_samples,
    input_columns,
    named_columns,
    read_input,
)
from cpjdot.settings.data import DataSettings

NAME = "The input"
NAME_LENGTH = 80
_NOT_FEATURES = ("id", "label", "group", "split")
_IMAGE_COLUMNS = ("image", "path")
TEXT_COLUMNS = (*_NOT_FEATURES, *_IMAGE_COLUMNS)


def as_samples(inputs: Any, card: ModelCard, *, read_paths: bool = True) -> Domain:
    """Samples that the model can take. Images that are already in memory stand in `paths`.

    Without `read_paths`, no input can make it open a file. No message quotes an input's content.
    """
    if isinstance(inputs, np.ndarray) and not inputs.ndim:
        inputs = inputs.item()
    if card.coding is not None:
        inputs = named_columns(inputs, card.coding)
    if isinstance(inputs, str | Path) and read_paths and names_a_path(inputs):
        samples = read_input(inputs, card, DataSettings())
    elif isinstance(inputs, Domain):
        samples = _in_model_order(coded_samples(inputs, card.coding), card)
    elif (frame := _as_frame(inputs)) is not None:
        samples = _from_frame(frame, card, read_paths)
    else:
        samples = _from_rows(inputs, read_paths)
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


def class_indices(samples: Domain, classes: Sequence[str]) -> NDArray[np.int64]:
    """Each label's class: that of the same name, or else the same but for case and spacing."""
    if not len(samples):
        raise InputError(f"{samples.name} has no labelled samples. Give labels to calibrate on.")
    matches = match_names(samples.labels, classes) | {name: name for name in classes}
    if unknown := sorted(set(samples.labels) - matches.keys()):
        raise InputError(
            f"{samples.name} has labels that the model does not know: {listing(unknown)}. "
            f"Use its class names: {listing(classes)}."
        )
    index = {label: classes.index(name) for label, name in matches.items()}
    return np.array([index[label] for label in samples.labels], dtype=np.int64)


def _in_model_order(samples: Domain, card: ModelCard) -> Domain:
    if samples.feature_names is None or card.feature_names is None:
        return samples
    frame = pd.DataFrame(samples.features, columns=samples.feature_names)
    features = _matrix(frame[_feature_columns(frame, card)].to_numpy())
    return replace(samples, features=features, feature_names=card.feature_names)


def _as_frame(inputs: Any) -> pd.DataFrame | None:
    """The table that a DataFrame, a record, a list of records or a dict of columns stands for."""
    if isinstance(inputs, pd.DataFrame):
        return inputs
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
    elif isinstance(rows, pd.Series | pd.Index):
        rows = rows.tolist()
    elif not isinstance(rows, Sequence | np.ndarray | Real):
        raise InputError(
            f"Cannot predict from a {type(rows).__name__}. "
            "Give an array, a DataFrame, a path, or a list of images or of their paths."
        )
    if isinstance(rows, Real) or not all(isinstance(row, IMAGE_TYPES) for row in rows):
        features = _matrix(rows)
        ids = texts(map(str, range(len(features))))
        return Domain(NAME, ids, np.full(len(ids), None), features=features)
    images = [image_source(row, at, read_paths=read_paths) for at, row in enumerate(rows)]
    ids = texts(str(x if isinstance(x, str | Path) else at) for at, x in enumerate(images))
    return Domain(NAME, ids, np.full(len(ids), None), paths=np.fromiter(images, object))


def _from_frame(frame: pd.DataFrame, card: ModelCard, read_paths: bool) -> Domain:
    if frame.columns.has_duplicates:
        raise InputError(f"{NAME} has two columns of one name. Rename or remove one.")
    columns = {name_key(str(column)): column for column in frame.columns}
    images = _image_column(frame, columns, card)
    has_vectors = "features" in columns and "features" not in map(name_key, input_columns(card))
    if has_vectors and (card.takes_features or images is None):
        samples = _from_rows(frame[columns["features"]], read_paths)
    elif images is not None:
        samples = _from_rows(frame[images], read_paths)
    elif card.coding is not None:
        samples = coded_frame(NAME, frame, card.coding)
    else:
        chosen = _feature_columns(frame, card)
        samples = _from_rows(_matrix(frame[chosen].to_numpy(), chosen), read_paths)
    if len(samples) != len(frame):
        raise InputError(f"{NAME} has one number in each `features` cell. Give a list in each.")
    given = {key: as_texts(frame[columns[key]]) for key in _NOT_FEATURES if key in columns}
    if label := columns.get(name_key(card.reading.get("label_column", "label"))):
        given["label"] = as_texts(frame[label])
    features = set(map(name_key, input_columns(card)))
    others = [c for key, c in columns.items() if isinstance(c, str) and key not in features]
    group_by = card.reading.get("group_by", "auto")
    groups, grouping = column_groups(others, lambda column: as_texts(frame[column]), group_by)
    return replace(
        samples,
        ids=given.get("id", as_texts(frame.index.map(str)) if images is None else samples.ids),
        labels=given.get("label", samples.labels),
        groups=groups,
        grouping=grouping,
    )


def _image_column(frame: pd.DataFrame, columns: Mapping[str, Any], card: ModelCard) -> Any:
    """The column `path` or `image`, or else the only one, if it holds nothing but images."""
    if card.feature_names is not None:
        return None
    if "path" in columns:
        return columns["path"]
    others = [column for key, column in columns.items() if key not in _NOT_FEATURES]
    column = columns.get("image", others[0] if len(others) == 1 else None)
    holds_images = column is not None and all(isinstance(x, IMAGE_TYPES) for x in frame[column])
    return column if card.takes_images and holds_images else None


def _feature_columns(frame: pd.DataFrame, card: ModelCard) -> list[Any]:
    if card.feature_names is None or isinstance(frame.columns, pd.RangeIndex):
        return [column for column in frame.columns if name_key(str(column)) not in _NOT_FEATURES]
    loose = {name_key(str(column)): column for column in frame.columns}
    found = {n: n if n in frame.columns else loose.get(name_key(n)) for n in card.feature_names}
    if missing := [name for name, column in found.items() if column is None]:
        raise InputError(
            f"{NAME} lacks {len(missing)} of the model's {len(found)} feature columns: "
            f"{listing(missing)}. Add or rename them."
        )
    return list(found.values())


def _matrix(rows: Any, columns: Sequence[Any] | None = None) -> NDArray[np.float32]:
    try:
        with np.errstate(over="ignore"):  # an overflow is reported below, with its place
            features = np.array(rows, dtype=np.float32, order="C", ndmin=2, copy=None)
    except (TypeError, ValueError, OverflowError):  # their messages quote the value
        cells = zip(columns, np.transpose(rows), strict=True) if columns else ()
        worded = [str(name) for name, cell in cells if pd.isna(pd.to_numeric(cell, "coerce")).any()]
        place = f" (see column {listing(worded)[:NAME_LENGTH]})" if worded else ""
        raise InputError(
            f"{NAME} is not a matrix of numbers{place}. Give equally long rows of numbers."
        ) from None
    if features.ndim != 2:
        raise InputError(
            f"{NAME} has the shape {list(features.shape)}. Give features as [rows, width], and "
            "images as paths, bytes or PIL images."
        )
    if len(faults := np.argwhere(~np.isfinite(features))):
        row, column = faults[0]
        raise InputError(
            f"{NAME} has {features[row, column]} in row {row}, column "
            f"{column if columns is None else columns[column]} (counted from 0). "
            "Fill it in, or leave the row out."
        )
    return features
