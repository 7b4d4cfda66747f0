"""What a reader returns: one input's samples, before classes are numbered or rows are split."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

Texts = NDArray[np.object_]


@dataclass(frozen=True)
class Domain:
    """n samples with unique `ids`, and either `features` or absolute image `paths`.

    `labels` are class names. In `labels`, `groups` and `splits`, None marks a blank. `name` is
    the input as messages call it. `class_groups` are those that a known data set brings along.
    In a `transductive` domain, the evaluated samples are also trained on, without their labels.
    """

    name: str
    ids: Texts
    labels: Texts
    groups: Texts | None = None
    splits: Texts | None = None
    features: NDArray[np.float32] | None = None
    paths: Texts | None = None
    feature_names: tuple[str, ...] | None = None
    class_groups: dict[str, list[str]] = field(default_factory=dict)
    transductive: bool = False
    notices: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def has_label(self) -> NDArray[np.bool_]:
        return is_given(self.labels)

    def take(self, rows: NDArray[np.integer] | NDArray[np.bool_]) -> Self:
        arrays = {
            name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **{name: array[rows] for name, array in arrays.items()})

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
