"""The arguments of `fit`, in any reasonable shape, as the two domains that a command would read."""

from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.validation import column_or_1d

from cpjdot.conformal.splits import group_codes
from cpjdot.data.coding import has_gaps
from cpjdot.data.domain import Domain, Domains, Expected, Grouping, Texts, texts
from cpjdot.data.groups.subjects import (
    ARGUMENT,
    FEW_GROUPS,
    check_group_by,
    gap_warnings,
    trusted_groups,
)
from cpjdot.data.inputs import with_related_in_memory
from cpjdot.data.matching.columns import coded, with_medians
from cpjdot.data.readers.files import is_image_file
from cpjdot.data.readers.sample_tables import read_content, read_roles
from cpjdot.data.tables.frames import frame_table
from cpjdot.errors import InputError
from cpjdot.estimator.labels import (
    found_classes,
    label_names,
    settle_one_domain,
    settle_two_domains,
    unseen_classes,
    unsigned_marker,
)
from cpjdot.names import Alert, listing, name_key
from cpjdot.predictor.inputs import as_texts
from cpjdot.seeds import derive_seed
from cpjdot.settings import Settings
from cpjdot.settings.data import DataSettings

# A named frame, a matrix, or image paths with the frame that held them, if any.
Rows: TypeAlias = pd.DataFrame | NDArray[Any] | tuple[list[str], pd.DataFrame | None]

NO_TARGET_LABELS = (
    "The target has no labels, so every set holds all classes. SKADA's make_da_pipeline hides "
    "them, and overwrites them in y, unless it is given mask_target_labels=False."
)


def image_paths(samples: Any) -> tuple[list[str], pd.DataFrame | None] | None:
    """Return the absolute paths in a list or in a frame's column `path`, and that frame."""
    frame = samples if isinstance(samples, pd.DataFrame) else None
    if frame is not None:
        samples = frame.get("path")
    elif hasattr(samples, "to_list"):  # a column of pandas or polars
        samples = samples.to_list()
    if not isinstance(samples, list | tuple | pd.Series | np.ndarray):
        return None
    if getattr(samples, "ndim", 1) != 1 or not len(samples):
        return None
    if not all(isinstance(path, str | Path) for path in samples):
        return None
    paths = [Path(path).expanduser().resolve() for path in samples]
    if frame is not None and frame.shape[1] > 1 and not is_image_file(paths[0]):
        return None
    return list(map(str, paths)), frame


def as_domains(
    rows: Rows, y: Any, settings: Settings, *, sample_domain: Any, groups: Any
) -> tuple[Domains, NDArray[Any]]:
    """Return the two domains, and their classes as values of `y`."""
    data, marker = settings.data, unsigned_marker(y, sample_domain)
    labels, values = label_names(y, marker)
    _check_length("y", labels, len(rows[0] if isinstance(rows, tuple) else rows))
    whole = _read_rows(rows, labels, data)
    if groups is not None:
        _check_length("groups", given := as_texts(groups), len(whole))
        gaps = gap_warnings(ARGUMENT, given)
        whole = replace(whole, groups=given, grouping=Grouping(ARGUMENT, ignored=gaps))
    if sample_domain is None:
        whole = settle_one_domain(with_related_in_memory(whole, data), data, marker)
        classes, sorted_values, doubts = found_classes(whole.labels, values, data)
        related = trusted_groups(whole.name, whole.groups, whole.grouping)[0]
        in_source = _stand_in_source(
            whole.has_label, group_codes(related, len(whole)), settings.seed
        )
        source, target = _divide(whole, in_source & whole.has_label, ~in_source)
    else:
        in_source = _source_rows(sample_domain, whole.has_label)
        source, target = _divide(_with_gaps_of(whole, ~in_source), in_source, ~in_source)
        source, target = (with_related_in_memory(side, data) for side in (source, target))
        source, target = settle_two_domains(source, target, data)
        both = np.concatenate([source.labels, target.labels])
        classes, sorted_values, doubts = found_classes(both, values, data)
    check_group_by("X", target.grouping, data.group_by)
    if not target.has_label.any():
        target = target.noting(Alert(NO_TARGET_LABELS))
    target = target.noting(*doubts, *unseen_classes(source, target))
    domains = coded(Domains(classes, source, target), data)
    is_plain = domains.coding is None and source.features is not None
    return with_medians(domains) if is_plain and not domains.medians else domains, sorted_values


def _read_rows(rows: Rows, labels: Texts, data: DataSettings) -> Domain:
    """Read a frame as a command reads a table. An array is all features."""
    ids = texts(f"row {row:0{len(str(len(labels)))}d}" for row in range(len(labels)))
    if isinstance(rows, np.ndarray):
        with np.errstate(over="ignore"):
            features = rows.astype(np.float32, order="C", copy=False)
        if np.isinf(features).any():
            raise InputError("X holds a number too large for single precision. Rescale it.")
        names = tuple(map(str, range(rows.shape[1]))) if has_gaps(features) else None
        return Domain("X", ids, labels, features=features, feature_names=names)
    paths, frame = rows if isinstance(rows, tuple) else (None, rows)
    if frame is None:
        return Domain("X", ids, labels, paths=texts(paths or ()))
    table = frame_table(frame, "X", data.feature_columns or ())
    # Without images, a column called `path` is a feature like any other.
    plain, notices = ["path"] if paths is None else [], []
    column = table.find("group")
    if column and data.group_by == "auto" and len(set(table.text(column))) < FEW_GROUPS:
        plain.append(column)
        text = (
            f"X: the column {column} has so few values that it is taken for a feature. If it "
            "names related rows, give it to fit as groups."
        )
        notices.append(Alert(text))
    no_guess = data.model_copy(update={"label_column": "label"})
    whole, others = read_roles(table, no_guess, Expected(numbers=tuple(plain)))
    if unused := [
        c for c in table.columns if name_key(c) in ("label", "split") and c not in others
    ]:
        notices.append(
            Alert(f"X: these columns are no features, and are not used: {listing(unused)}.")
        )
    has_ids = table.find("id") not in (None, *others) and len(set(whole.ids)) == len(whole)
    whole = replace(whole, ids=whole.ids if has_ids else ids, labels=labels, splits=None)
    if paths is not None:
        return replace(whole, paths=texts(paths)).noting(*notices)
    return read_content(table, whole.noting(*notices), others, data, Expected())


def _with_gaps_of(whole: Domain, in_target: NDArray[np.bool_]) -> Domain:
    """Judge blank groups by the target's rows alone. The source's could hide them, or add some."""
    if (groups := whole.groups) is None:
        return whole
    grouping = whole.grouping
    place = grouping.by or f"the column {grouping.columns[0]}"
    others = [text for text in grouping.ignored if text not in gap_warnings(place, groups)]
    ignored = (*others, *gap_warnings(place, groups[in_target]))
    return replace(whole, grouping=replace(grouping, ignored=ignored))


def _divide(
    whole: Domain, in_source: NDArray[np.bool_], in_target: NDArray[np.bool_]
) -> tuple[Domain, Domain]:
    """Take both domains, each in the order of its ids as a command has them."""
    source, target = whole.take(in_source), whole.take(in_target)
    source, target = (domain.take(np.argsort(domain.ids)) for domain in (source, target))
    return replace(source, name="The source"), replace(target, name="The target", notices=())


def _source_rows(sample_domain: Any, labelled: NDArray[np.bool_]) -> NDArray[np.bool_]:
    domains = column_or_1d(sample_domain)
    _check_length("sample_domain", domains, len(labelled))
    convention = "Give source rows a positive number, and target rows a negative one."
    if domains.dtype.kind not in "if" or not (np.abs(domains) > 0).all():
        raise InputError(f"sample_domain holds a 0, or something that is no sign. {convention}")
    if (domains > 0).all() or (domains < 0).all():
        raise InputError(
            f"sample_domain has no {'target' if domains[0] > 0 else 'source'} row. {convention} "
            "If all rows come from one place, leave sample_domain out."
        )
    if len(targets := np.unique(domains[domains < 0])) > 1:
        raise InputError(
            f"sample_domain has {len(targets)} targets, and coverage would hold only for their "
            "mixture. Fit once for each, or give them one number to accept that."
        )
    if len(blank := np.flatnonzero((domains > 0) & ~labelled)):
        raise InputError(f"Row {blank[0]} is of a source, but has no label. Leave such rows out.")
    return domains > 0


def _stand_in_source(
    labelled: NDArray[np.bool_], codes: NDArray[np.int64], seed: int
) -> NDArray[np.bool_]:
    """Without a source, a random quarter of the labelled groups plays its part."""
    generator = np.random.default_rng(derive_seed(seed, "source"))
    labeled = generator.permutation(np.unique(codes[labelled]))
    if len(labeled) < 2:
        raise InputError("All labelled rows are in one group. Add others, or leave groups out.")
    return np.isin(codes, labeled[: max(1, len(labeled) // 4)])


def _check_length(name: str, values: Any, rows: int) -> None:
    if len(values) != rows:
        raise InputError(f"{name} has {len(values):,} values for {rows:,} samples. Give one each.")
