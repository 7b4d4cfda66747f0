"""NumPy archives with the arrays `features`, `labels`, `classes`, `ids`, `groups` and `splits`."""

import zipfile
import zlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cpjdot.data.domain import Domain, Expected, Texts, blanks, texts
from cpjdot.data.groups.subjects import column_groups, unit_columns
from cpjdot.errors import InputError
from cpjdot.files.storage import damaged
from cpjdot.names import Caveat, counted, listing
from cpjdot.settings.data import DataSettings

KEYS = {
    "features": ("features", "x"),
    "labels": ("labels", "label", "y"),
    "classes": ("classes", "class_names"),
    "ids": ("ids", "id"),
    "groups": ("groups", "group"),
    "splits": ("splits", "split"),
}
_OWN = ("labels", "ids", "splits")


def read_npz(path: Path, data: DataSettings, expected: Expected) -> Domain:
    arrays = _arrays(path, data.group_by)
    features = _features(path, arrays.pop("features"))
    classes = arrays.pop("classes", None)
    columns = {}
    for key, array in arrays.items():
        # MATLAB stores a list as a matrix of one row or column.
        if array.shape not in ((len(features),), (len(features), 1), (1, len(features))):
            raise InputError(
                f"{path}: {key} has the shape {array.shape}. Give one value for each of the "
                f"{len(features)} rows of features."
            )
        columns[key] = _texts(array)
    labels = columns.get("labels", blanks(len(features)))
    notices = []
    is_numbered = "labels" in arrays and arrays["labels"].dtype.kind in "iuf"
    if is_numbered and (classes is not None or not _has_class_minus_one(labels, data, expected)):
        count = int((labels == "-1").sum())
        if count and classes is None and expected.classes is None:
            text = (
                f"{path}: the label -1 of {counted(count, 'row')} is read as no label, as in "
                "scikit-learn. If it is a class, add --set 'data.class_map={-1: -1}'."
            )
            notices.append(Caveat(text))
        labels = _numbered_classes(path, labels, classes)
    ids = columns.get("ids", texts(map(str, range(len(features)))))
    if len(set(ids) - {None}) < len(ids):
        raise InputError(f"{path} has blank or repeated ids. Give each row its own, or none.")
    named = {"group" if k == "groups" else k: v for k, v in columns.items() if k not in _OWN}
    groups, grouping = column_groups(list(named), named.__getitem__, data.group_by)
    domain = Domain(str(path), ids, labels, groups, columns.get("splits"), features)
    return replace(domain, grouping=grouping).noting(*notices)


def _has_class_minus_one(labels: Texts, data: DataSettings, expected: Expected) -> bool:
    """It is a class if the source or a setting has it, or in a source of only −1 and 1."""
    if "-1" in (*(expected.classes or ()), *(data.class_map or ())):
        return True
    if expected.classes is None:
        return set(labels) - {None} == {"-1", "1"}
    return "-1" in (data.target_class_map or ())


def _arrays(path: Path, group_by: str) -> dict[str, NDArray]:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            stored = {name.lower(): name for name in archive.files}
            arrays = {
                key: archive[stored[name]]
                for key, names in KEYS.items()
                for name in reversed(names)
                if name in stored
            }
            for key, name in stored.items():
                single = key if key == group_by else key.removesuffix("s")
                if single not in (*KEYS["groups"], *arrays) and (
                    single == group_by or unit_columns([single])
                ):
                    # Unasked, an array of objects or of another length is no reason to refuse.
                    with suppress(ValueError, KeyError):
                        arrays[single] = archive[name].reshape(len(arrays["features"]))
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
        if "allow_pickle" in str(error):
            raise InputError(
                f"{path} holds Python objects, and loading those could run code. Save text "
                "arrays with .astype(str)."
            ) from None
        raise damaged(path, str(error)) from None
    if "features" not in arrays:
        if "indptr" in stored:
            raise InputError(
                f"{path} is a sparse matrix of SciPy's. Save it with its labels as "
                "np.savez(path, features=matrix.toarray(), labels=...)."
            )
        raise InputError(
            f"{path} has no array named features or X, only {listing(stored.values())}. "
            "Save it as np.savez(path, features=..., labels=...)."
        )
    return arrays


def _features(path: Path, array: NDArray) -> NDArray[np.float32]:
    if array.ndim != 2 or not array.size or array.dtype.kind not in "biuf":
        raise InputError(
            f"{path}: features has the shape {array.shape} and the type {array.dtype}. "
            "Give numbers with one row per sample, such as features.reshape(len(features), -1)."
        )
    with np.errstate(over="ignore"):
        features = array.astype(np.float32, order="C", copy=False)
    if not (finite := np.isfinite(features)).all():
        row, column = np.unravel_index(finite.argmin(), finite.shape)
        raise InputError(
            f"{path}: features[{row}, {column}] is {array[row, column]}. Give a finite number, or "
            "remove the row."
        )
    return features


def _texts(array: NDArray) -> Texts:
    def text(value: object) -> str | None:
        if isinstance(value, float):
            return None if np.isnan(value) else repr(value).removesuffix(".0")
        written = value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
        return str(written).strip() or None

    return texts(map(text, array.ravel().tolist()))


def _numbered_classes(path: Path, numbers: Texts, classes: NDArray | None) -> Texts:
    """As in scikit-learn, −1 marks a row without a label."""
    numbers = texts(None if number == "-1" else number for number in numbers)
    if classes is None:
        return numbers
    names = {None: None} | {str(at): name for at, name in enumerate(_texts(classes))}
    if unknown := set(numbers) - names.keys():
        raise InputError(
            f"{path} has the label {min(unknown)}, but only {len(names) - 1} classes. Number the "
            "classes from 0, with -1 for no label."
        )
    return texts(names[number] for number in numbers)
