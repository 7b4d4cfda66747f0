"""Coverage by class in a comparison: what each job records, and its mean over the seeds."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cpjdot.conformal.by_class import class_coverages, protected_figures, unprotected_set_size
from cpjdot.conformal.measurement import Evaluation

Rows = list[dict[str, Any]]


def class_figures(evaluation: Evaluation) -> dict[str, Rows]:
    """Take the `classes` and `protected` rows of a run at its headline level."""
    price = {"unprotected_set_size": unprotected_set_size([evaluation], 0)}
    return {
        "classes": class_coverages([evaluation], 0),
        "protected": [row | price for row in protected_figures([evaluation], 0)],
    }


def mean_over_seeds(runs: Iterable[Rows], key: str) -> Rows:
    """Average the rows that share their `key`. Seeds reuse samples, so counts are means too."""
    alike: dict[str, Rows] = {}
    for row in (row for rows in runs for row in rows):
        alike.setdefault(row[key], []).append(row)
    return [{name: _mean(rows, name) for name in rows[0]} for rows in alike.values()]


def _mean(rows: Sequence[Mapping[str, Any]], name: str) -> Any:
    known = [row for row in rows if row[name] is not None]
    if not known or isinstance(first := known[0][name], str | bool):
        return known[0][name] if known else None
    weights = [max(row["rows"], 1) for row in known] if name.endswith("coverage") else None
    mean = float(np.average([row[name] for row in known], weights=weights))
    return int(np.ceil(mean)) if isinstance(first, int) else mean
