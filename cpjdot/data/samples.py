"""Samples, and the task that they make once the target is split."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from cpjdot.data.coding import Coding
from cpjdot.names import Caveat

UNLABELED = -1

Part = Literal["source", "labeled", "unlabeled", "validation", "heldout"]


@dataclass(frozen=True)
class Samples:
    """n samples, each either a feature vector or the path of an image.

    `labels` index the task's classes, or are `UNLABELED`. Text columns are object arrays of str.
    `side` [n, width] holds the coded `data.side_columns`, if there are any. `layers` [n, width] sum
    up a backbone's inner blocks, and `tuned` has the features of a search's views, by name.
    """

    ids: NDArray[np.object_]
    labels: NDArray[np.int64]
    groups: NDArray[np.object_] | None = None
    features: NDArray[np.float32] | None = None
    paths: NDArray[np.object_] | None = None
    side: NDArray[np.float32] | None = None
    layers: NDArray[np.float32] | None = None
    tuned: Mapping[str, NDArray[np.float32]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: NDArray[np.integer] | NDArray[np.bool_] | slice) -> Self:
        columns: dict[str, Any] = {
            name: column[rows]
            for name, column in vars(self).items()
            if isinstance(column, np.ndarray)
        }
        return replace(self, **columns, tuned={k: own[rows] for k, own in self.tuned.items()})

    def without_labels(self) -> Self:
        return replace(self, labels=np.full(len(self), UNLABELED, dtype=np.int64))


@dataclass(frozen=True)
class Task:
    """A labelled source and the four parts of a target. `unlabeled` carries no labels.

    `conflicts[a, b]` is true when classes a and b should not share a set. `feature_names` are
    the columns of a plain numeric table, in order. `notices` are things the user should be told.
    In a `transductive` task, the validation and held-out samples are also in the pool.
    `given_parts` are those whose samples the input chose, and not a random draw. `coding` made
    the features from a table with categorical columns or missing values, and `side_coding` made
    each part's `side`. `grouped_by` are the columns that named the target's groups. `related` are
    unlabelled samples that no part has, because their group calibrates.
    """

    classes: tuple[str, ...]
    source: Samples
    labeled: Samples
    unlabeled: Samples
    validation: Samples
    heldout: Samples
    class_groups: dict[str, list[str]] = field(default_factory=dict)
    conflicts: NDArray[np.bool_] | None = None
    feature_names: tuple[str, ...] | None = None
    notices: tuple[str, ...] = ()
    transductive: bool = False
    given_parts: tuple[Part, ...] = ("unlabeled",)
    levels: tuple[float, float] | None = None  # black and white in its deep images, if it has any
    embedded_by: str | None = None  # the frozen backbone, named alike on any hardware
    coding: Coding | None = None
    side_coding: Coding | None = None
    grouped_by: tuple[str, ...] = ()
    medians: tuple[float, ...] | None = None  # of a table without a coding, to fill later gaps
    extra_cases: tuple[str, ...] = ()  # ids of protected classes' labels from outside a random draw
    related: Samples | None = None
    picked_labels: int = 0  # the other labels from outside that draw, which only train

    @property
    def caveats(self) -> tuple[str, ...]:
        """The notices that bear on the guarantee."""
        return tuple(notice for notice in self.notices if isinstance(notice, Caveat))

    @property
    def has_images(self) -> bool:
        return self.source.features is None

    def part(self, name: Part) -> Samples:
        return getattr(self, name)

    def without_heldout(self) -> Self:
        """The task as training and the search may see it."""
        return replace(self, heldout=self.heldout.take(np.arange(0)))
