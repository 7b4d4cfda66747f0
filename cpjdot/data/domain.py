"""What a reader returns: one input's samples, before classes are numbered or rows are split."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cpjdot.data.provenance import Provenance
from cpjdot.names import name_key

Texts = NDArray[np.object_]

_SPLIT_NAMES = {
    spelling: part
    for part, spellings in {
        "labeled": ("labeled", "labelled"),
        "unlabeled": ("unlabeled", "unlabelled"),
        "validation": ("validation", "valid", "val"),
        "heldout": ("heldout", "holdout", "test"),
        "train": ("train", "training"),
    }.items()
    for spelling in spellings
}


@dataclass(frozen=True)
class Domain:
    """n samples with unique `ids`, and either `features` or absolute image `paths`.

    `labels` are class names. In `labels`, `groups` and `splits`, None marks a blank. `name` is
    the input as messages call it. `digests` identify each sample's content once it is verified.
    In a `transductive` domain, the evaluated samples are also trained on, without their labels.
    `provenance` says how the features were made, if their table records that.
    """

    name: str
    ids: Texts
    labels: Texts
    groups: Texts | None = None
    splits: Texts | None = None
    features: NDArray[np.float32] | None = None
    paths: Texts | None = None
    feature_names: tuple[str, ...] | None = None
    provenance: Provenance | None = None
    digests: NDArray[np.void] | None = None
    transductive: bool = False
    notices: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def has_label(self) -> NDArray[np.bool_]:
        return is_given(self.labels)

    def take(self, rows: NDArray[np.integer] | NDArray[np.bool_]) -> Self:
        fields = vars(self).items()
        taken: dict[str, Any] = {k: v[rows] for k, v in fields if isinstance(v, np.ndarray)}
        return replace(self, **taken)

    def noting(self, *notices: str) -> Self:
        return replace(self, notices=(*self.notices, *notices))


@dataclass(frozen=True)
class Domains:
    """A source and a target with the same kind of sample, labelled only with `classes`."""

    classes: tuple[str, ...]
    source: Domain
    target: Domain


def texts(values: Iterable[str | None]) -> Texts:
    return np.fromiter(values, dtype=object)


def is_given(values: Texts) -> NDArray[np.bool_]:
    return np.fromiter((value is not None for value in values), dtype=bool, count=len(values))


def blanks(rows: int) -> Texts:
    return np.full(rows, None, dtype=object)


def split_name(written: str) -> str | None:
    """The part that a cell or a folder name stands for, or `train`, or None for anything else."""
    return _SPLIT_NAMES.get(name_key(written).replace("_", ""))


def concatenate(domains: Sequence[Domain]) -> Domain:
    """The rows of all, under the first one's name. A column of text that some lack is blank."""
    columns: dict[str, Any] = {}
    for name in ("ids", "labels", "groups", "splits", "features", "paths"):
        arrays = [getattr(domain, name) for domain in domains]
        if any(array is not None for array in arrays):
            filled = zip(arrays, domains, strict=True)
            columns[name] = np.concatenate([blanks(len(d)) if a is None else a for a, d in filled])
    notices = tuple(notice for domain in domains for notice in domain.notices)
    return replace(domains[0], **columns, notices=notices)
