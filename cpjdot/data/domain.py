"""What a reader returns: one input's samples, before classes are numbered or rows are split."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cpjdot.data.coding import Coding
from cpjdot.data.provenance import Provenance
from cpjdot.names import name_key

Texts = NDArray[np.object_]

_ROW_FIELDS = (
    "ids",
    "labels",
    "groups",
    "splits",
    "features",
    "layers",
    "paths",
    "categories",
    "side_cells",
)
_SPLIT_NAMES = re.compile(
    r"(?:(?P<labeled>labell?ed)|(?P<unlabeled>unlabell?ed)|(?P<train>train(?:ing)?)"
    r"|(?P<validation>val|valid|validation|validate|dev)"
    r"|(?P<heldout>heldout|holdout|test(?:ing)?))"
    r"(?:set|split|data|dataset|images|imgs|(?:19|20)\d\d)?"
)


@dataclass(frozen=True)
class Grouping:
    """Where groups came from, unless from a `group` column: in words, and as a table's `columns`.

    They are `guessed` if no setting asked for them. `ignored` describes signs of other groups.
    """

    by: str | None = None
    columns: tuple[str, ...] = ()
    guessed: bool = False
    ignored: tuple[str, ...] = ()


@dataclass(frozen=True)
class Domain:
    """n samples with unique `ids`, and either `features` or absolute image `paths`.

    `labels` are class names. In `labels`, `groups` and `splits`, None marks a blank. `name` is
    the input as messages call it. `digests` identify each sample's content once it is verified.
    In a `transductive` domain, the evaluated samples are also trained on, without their labels.
    `provenance` says how the features were made, if their table records that. Until it is coded, a
    table may have NaN for missing `features`, and `categories` [n, columns] of text beside them.
    `side_cells` [n, columns] hold `data.side_columns` as text, of which the input has `side_names`,
    until they are coded as `side` [n, width]. `class_numbers` name the numbers that the file stores
    for its labels. `layers` [n, width] sum up the inner blocks of the backbone behind `features`.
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
    extents: NDArray[np.void] | None = None  # of verified images; see `levels.EXTENT`
    transductive: bool = False
    notices: tuple[str, ...] = ()
    grouping: Grouping = Grouping()
    categories: Texts | None = None
    category_names: tuple[str, ...] = ()
    side: NDArray[np.float32] | None = None
    side_cells: Texts | None = None
    side_names: tuple[str, ...] = ()
    class_numbers: tuple[str, ...] = ()
    has_model_labels: bool = False  # a model's class maps have been applied, and must not be again
    layers: NDArray[np.float32] | None = None
    drawn: NDArray[np.bool_] | None = None  # the samples of a recorded random draw, if there is one

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def has_label(self) -> NDArray[np.bool_]:
        return is_given(self.labels)

    def take(self, rows: NDArray[np.integer] | NDArray[np.bool_]) -> Self:
        every_row = rows.all() if rows.dtype == bool else np.array_equal(rows, np.arange(len(self)))
        if every_row:  # features can be too large to copy in vain
            return self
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
    coding: Coding | None = None
    embedded_by: str | None = None  # as in `Task`
    side_coding: Coding | None = None
    medians: tuple[float, ...] | None = None  # as in `Task`


@dataclass(frozen=True)
class Expected:
    """What a source or a model says about the next input, where its own content leaves doubt.

    `numbers` and `categories` are feature columns; with None, categories are looked for.
    `new_samples` are to get sets: each image is one, whether or not a table lists it, and a row
    without an id is called by its place in the file.
    """

    classes: tuple[str, ...] | None = None
    numbers: tuple[str, ...] = ()
    categories: tuple[str, ...] | None = None
    has_features: bool = False
    allows_missing: bool = True
    new_samples: bool = False

    def like(self, domain: Domain) -> Self:
        """These expectations, and the columns of `domain` where they name none."""
        return replace(
            self,
            numbers=self.numbers or domain.feature_names or (),
            categories=domain.category_names if self.categories is None else self.categories,
            has_features=domain.features is not None,
        )


def texts(values: Iterable[str | None]) -> Texts:
    return np.fromiter(values, dtype=object)


def is_given(values: Texts) -> NDArray[np.bool_]:
    return np.fromiter((value is not None for value in values), dtype=bool, count=len(values))


def blanks(rows: int) -> Texts:
    return np.full(rows, None, dtype=object)


def split_name(written: str) -> str | None:
    """The part that a cell or a folder name stands for, or `train`, or None for anything else."""
    match = _SPLIT_NAMES.fullmatch(name_key(written).replace("_", ""))
    return match.lastgroup if match else None


def concatenate(domains: Sequence[Domain]) -> Domain:
    """The rows of all, under the first one's name. A column of text that some lack is blank."""
    if len(domains) == 1:
        return domains[0]
    columns: dict[str, Any] = {}
    for name in _ROW_FIELDS:
        arrays = [getattr(domain, name) for domain in domains]
        if shapes := [array.shape[1:] for array in arrays if array is not None]:
            pairs = zip(arrays, domains, strict=True)
            filled = [np.full((len(d), *shapes[0]), None) if a is None else a for a, d in pairs]
            columns[name] = np.concatenate(filled)
    notices = tuple(notice for domain in domains for notice in domain.notices)
    grouping = next((d.grouping for d in domains if d.groups is not None), domains[0].grouping)
    ignored = tuple(dict.fromkeys(text for d in domains for text in d.grouping.ignored))
    grouping = replace(grouping, ignored=ignored[:1])
    return replace(domains[0], **columns, notices=notices, grouping=grouping)
