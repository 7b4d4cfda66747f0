"""Whatever a caller hands to a predictor, as samples that are checked against the model."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from cpjdot.data.domain import Domain, Texts, texts
from cpjdot.data.inputs import read_samples
from cpjdot.data.provenance import differences, preprocessing
from cpjdot.errors import InputError
from cpjdot.names import listing, name_key
from cpjdot.predictor.folder import ModelCard
from cpjdot.settings.data import DataSettings

NAME = "The input"
_IMAGE_TYPES = (str, Path, Image.Image)
_NOT_FEATURES = ("id", "label", "group", "split")


def as_samples(inputs: Any, card: ModelCard) -> Domain:
    """Samples that the model can take. Images that are already in memory stand in `paths`."""
    if isinstance(inputs, str | Path):
        samples = read_input(inputs, card, DataSettings())
    elif isinstance(inputs, Domain):
        samples = _in_model_order(inputs, card)
    elif _is_named_row(inputs):
        samples = _from_frame(pd.DataFrame([dict(inputs)]), card)
    elif isinstance(inputs, pd.DataFrame | dict):
        samples = _from_frame(pd.DataFrame(inputs), card)
    else:
        samples = _from_rows(inputs)
    _check_fit(samples, card)
    return samples


def read_input(path: str | Path, card: ModelCard, data: DataSettings) -> Domain:
    """From a table of plain numbers, this picks the model's own columns in the model's order."""
    if card.feature_names is not None and not data.feature_columns:
        data = data.model_copy(update={"feature_columns": list(card.feature_names)})
    return read_samples(path, data, every_image=True)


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
    elif samples.features.shape[1] != width:
        raise InputError(
            f"{samples.name} has {samples.features.shape[1]} features per sample, but this model "
            f"takes {width}. Give features made like the training data's."
        )


def as_texts(values: Any) -> Texts:
    """Names as text, with None for blanks."""
    values = values.tolist() if hasattr(values, "tolist") else values
    return texts(None if pd.isna(value) else str(value).strip() or None for value in values)


def class_indices(samples: Domain, classes: Sequence[str]) -> NDArray[np.int64]:
    """Each label's class: that of the same name, or else the same but for case and spacing."""
    if not len(samples):
        raise InputError(f"{samples.name} has no labelled samples. Give labels to calibrate on.")
    keys = [name_key(name) for name in classes]
    index = {name: at for at, name in enumerate(classes)}
    others = set(samples.labels) - set(classes)
    if unknown := sorted(label for label in others if keys.count(name_key(label)) != 1):
        raise InputError(
            f"{samples.name} has labels that the model does not know: {listing(unknown)}. "
            f"Use its class names: {listing(classes)}."
        )
    index |= {label: keys.index(name_key(label)) for label in others}
    return np.array([index[label] for label in samples.labels], dtype=np.int64)


def _in_model_order(samples: Domain, card: ModelCard) -> Domain:
    if samples.feature_names is None or card.feature_names is None:
        return samples
    frame = pd.DataFrame(samples.features, columns=samples.feature_names)
    features = _matrix(frame[_feature_columns(frame, card)].to_numpy())
    return replace(samples, features=features, feature_names=card.feature_names)


def _is_named_row(inputs: Any) -> bool:
    """One sample's numbers by column name, as opposed to a column of paths or of vectors."""
    if not isinstance(inputs, pd.Series | dict):
        return False
    return any(isinstance(key, str) and isinstance(value, Real) for key, value in inputs.items())


def _from_rows(rows: Any) -> Domain:
    if isinstance(rows, Image.Image):
        rows = [rows]
    elif isinstance(rows, Tensor):
        rows = rows.detach().cpu().float().numpy()
    elif isinstance(rows, np.ndarray):
        rows = np.atleast_1d(rows)
    elif isinstance(rows, pd.Series):
        rows = rows.tolist()
    elif not isinstance(rows, Sequence):
        raise InputError(
            f"Cannot predict from a {type(rows).__name__}. "
            "Give an array, a DataFrame, a path, or a list of image paths or PIL images."
        )
    if all(isinstance(row, _IMAGE_TYPES) for row in rows):
        ids = texts(str(at if isinstance(row, Image.Image) else row) for at, row in enumerate(rows))
        return Domain(NAME, ids, np.full(len(ids), None), paths=np.fromiter(rows, object))
    features = _matrix(rows)
    ids = texts(map(str, range(len(features))))
    return Domain(NAME, ids, np.full(len(ids), None), features=features)


def _from_frame(frame: pd.DataFrame, card: ModelCard) -> Domain:
    columns = {name_key(str(column)): column for column in frame.columns}
    if "features" in columns and (card.takes_features or "path" not in columns):
        samples = _from_rows(frame[columns["features"]])
    elif "path" in columns and card.feature_names is None:
        samples = _from_rows(frame[columns["path"]])
    else:
        chosen = _feature_columns(frame, card)
        samples = _from_rows(_matrix(frame[chosen].to_numpy(), chosen))
    given = {key: as_texts(frame[columns[key]]) for key in _NOT_FEATURES if key in columns}
    return replace(
        samples,
        ids=given.get("id", samples.ids if "path" in columns else as_texts(frame.index.map(str))),
        labels=given.get("label", samples.labels),
        groups=given.get("group"),
    )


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
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{NAME} is not a matrix of numbers ({error}). Give equally long rows of numbers."
        ) from None
    if features.ndim != 2:
        raise InputError(
            f"{NAME} has the shape {list(features.shape)}. Give features as [rows, width], and "
            "images as paths or PIL images."
        )
    if len(faults := np.argwhere(~np.isfinite(features))):
        row, column = faults[0]
        raise InputError(
            f"{NAME} has {features[row, column]} in row {row}, column "
            f"{column if columns is None else columns[column]} (counted from 0). "
            "Fill it in, or leave the row out."
        )
    return features
