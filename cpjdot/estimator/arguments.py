"""The arguments of `fit`, in any reasonable shape, as the two domains that a command would read."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from cpjdot.conformal.splits import group_codes
from cpjdot.data.coding import code_frames
from cpjdot.data.domain import Domain, Domains, texts
from cpjdot.errors import InputError
from cpjdot.names import Caveat
from cpjdot.predictor.inputs import as_texts
from cpjdot.seeds import derive_seed

UNLABELED = (-1, "-1", "")


def image_paths(samples: Any) -> list[str] | None:
    """The absolute paths, if that is what a list or a column holds."""
    if isinstance(samples, pd.DataFrame) and list(samples.columns) == ["path"]:
        samples = samples["path"]
    if not isinstance(samples, list | tuple | pd.Series | pd.Index | np.ndarray):
        return None
    if getattr(samples, "ndim", 1) != 1 or not len(samples):
        return None
    if not all(isinstance(path, str | Path) for path in samples):
        return None
    return [str(Path(path).expanduser().resolve()) for path in samples]


def class_labels(y: Any, rows: int) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """The sorted classes, and each row's place among them, or −1 if it has no label."""
    if y is None:
        raise InputError("SetClassifier requires y to be passed, but the target y is None.")
    if isinstance(y, list | tuple):
        y = np.array(y, dtype=object)  # or a −1 among names would become text
    cells = pd.Series(column_or_1d(y, warn=True))
    _check_length("y", cells, rows)
    given = ~(cells.isna() | cells.isin(UNLABELED)).to_numpy()
    if len({isinstance(cell, str) for cell in cells[given]}) > 1:
        raise InputError("y mixes names and numbers. Use one kind, and −1 or None for no label.")
    labels = np.array(cells[given].tolist())
    check_classification_targets(labels)
    if labels.dtype.kind == "f" and not given.all():
        labels = labels.astype(np.int64)  # only the NaN made them floats
    classes, places = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise InputError(
            f"y has {'one class' if len(classes) else 'no label'}, and sets need at least two. "
            "−1 and None mark a row without a label, so a class cannot be called that."
        )
    indices = np.full(rows, -1)
    indices[given] = places
    return classes, indices


def as_domains(
    samples: list[str] | pd.DataFrame,
    names: tuple[str, ...],
    labels: NDArray[np.int64],
    *,
    sample_domain: Any,
    groups: Any,
    seed: int,
) -> Domains:
    """`samples` are image paths or feature columns, and `labels` index `names`."""
    rows = len(labels)
    if groups is not None:
        groups = as_texts(groups)
        _check_length("groups", groups, rows)
    if sample_domain is None:
        in_source = _stand_in_source(labels, group_codes(groups, rows), seed)
        in_target = ~in_source
        in_source &= labels >= 0
    else:
        in_source = _source_rows(sample_domain, labels)
        in_target = ~in_source
    ids = texts(f"row {row:0{len(str(rows))}d}" for row in range(rows))
    whole = Domain("X", ids, texts([*names, None])[labels], groups)
    parts = {"The source": in_source, "The target": in_target}
    columns: list[dict[str, Any]]
    coding = None
    if isinstance(samples, list):
        columns = [{"paths": texts(samples)[own]} for own in parts.values()]
    else:
        coding, matrices = code_frames(*(samples[own] for own in parts.values()))
        named = None if isinstance(samples.columns, pd.RangeIndex) else samples.columns.map(str)
        feature_names = coding.feature_names if coding else None if named is None else tuple(named)
        columns = [{"features": own, "feature_names": feature_names} for own in matrices]
    source, target = (
        replace(whole.take(own), name=name, **more)
        for (name, own), more in zip(parts.items(), columns, strict=True)
    )
    return Domains(names, source, target.noting(*_unseen_classes(labels, in_source)), coding)


def _unseen_classes(labels: NDArray[np.int64], in_source: NDArray[np.bool_]) -> list[str]:
    """Classes that are known by one label suggest as many unknown ones (Good and Turing)."""
    target = labels[~in_source & (labels >= 0)]
    if not (lone := int((np.bincount(labels[labels >= 0])[target] == 1).sum())):
        return []
    text = (
        f"{lone} of the target's {len(target)} labels are the only one of their class, so about "
        f"{lone / len(target):.0%} of new samples may be of a class that y lacks. No set holds "
        "such a class, so coverage falls by up to that share. Add labels, or merge classes."
    )
    return [Caveat(text)]


def _source_rows(sample_domain: Any, labels: NDArray[np.int64]) -> NDArray[np.bool_]:
    domains = column_or_1d(sample_domain)
    _check_length("sample_domain", domains, len(labels))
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
    if len(blank := np.flatnonzero((domains > 0) & (labels < 0))):
        raise InputError(f"Row {blank[0]} is of a source, but has no label. Leave such rows out.")
    return domains > 0


def _stand_in_source(
    labels: NDArray[np.int64], codes: NDArray[np.int64], seed: int
) -> NDArray[np.bool_]:
    """Without a source, a random quarter of the labelled groups plays its part."""
    generator = np.random.default_rng(derive_seed(seed, "source"))
    labeled = generator.permutation(np.unique(codes[labels >= 0]))
    if len(labeled) < 2:
        raise InputError("All labelled rows are in one group. Add others, or leave groups out.")
    return np.isin(codes, labeled[: max(1, len(labeled) // 4)])


def _check_length(name: str, values: Any, rows: int) -> None:
    if len(values) != rows:
        raise InputError(f"{name} has {len(values):,} values for {rows:,} samples. Give one each.")
