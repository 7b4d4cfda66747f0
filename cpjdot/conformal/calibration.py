"""Split conformal calibration with exact ranks: from true-label scores to thresholds to sets."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpjdot.errors import InputError
from cpjdot.names import listing
from cpjdot.settings.evaluation import Calibration


@lru_cache(maxsize=1 << 14)
def conformal_rank(rows: int, alpha: float) -> int:
    """⌈(n + 1)(1 − α)⌉, counted from 1. A rank above `rows` means an infinite threshold.

    α is read as the decimal it prints as: in floating point, 100 · (1 − 0.45) exceeds 55.
    """
    return math.ceil((int(rows) + 1) * (1 - Fraction(str(alpha))))


def rows_needed(alpha: float) -> int:
    """The fewest calibration rows that give a finite threshold: ⌈1/α⌉ − 1."""
    return math.ceil(1 / Fraction(str(alpha))) - 1


@dataclass(frozen=True)
class Strata:
    """The sets of classes that share a threshold. `of_class` [classes] indexes `names`."""

    calibration: Calibration
    names: tuple[str, ...]
    of_class: NDArray[np.int64]

    def count(self, labels: NDArray[np.int64]) -> NDArray[np.int64]:
        """The number of rows in each stratum."""
        return np.bincount(self.of_class[labels], minlength=len(self.names))


def class_strata(
    calibration: Calibration,
    classes: Sequence[str],
    class_groups: Mapping[str, Sequence[str]] | None = None,
) -> Strata:
    """One stratum in all, one per class, or one per class group and one for classes in no group."""
    if calibration == "marginal":
        return Strata(calibration, ("all classes",), np.zeros(len(classes), dtype=np.int64))
    if calibration == "class":
        return Strata(calibration, tuple(classes), np.arange(len(classes)))
    if not class_groups:
        raise InputError(
            "eval.calibration=class_group needs groups of classes. Set data.class_groups, such as "
            "{benign: [nv, bkl], malignant: [mel, bcc]}, or choose marginal or class."
        )
    names = (*class_groups, "ungrouped classes")
    group_of = {name: at for at, members in enumerate(class_groups.values()) for name in members}
    used, of_class = np.unique(
        [group_of.get(name, len(class_groups)) for name in classes], return_inverse=True
    )
    return Strata(calibration, tuple(names[at] for at in used), of_class)


def threshold(scores: ArrayLike, alpha: float) -> float:
    """τ: the score of rank ⌈(n + 1)(1 − α)⌉ among n true-label scores, or ∞ if n is too small."""
    ordered = np.sort(np.asarray(scores, dtype=np.float64))
    rank = conformal_rank(len(ordered), alpha)
    return float(ordered[rank - 1]) if rank <= len(ordered) else math.inf


def class_thresholds(
    scores: NDArray[np.float64], labels: NDArray[np.int64], strata: Strata, alpha: float
) -> NDArray[np.float64]:
    """Each class's threshold [classes], from the true-label scores [n] in its stratum."""
    of_row = strata.of_class[labels]
    thresholds = [threshold(scores[of_row == at], alpha) for at in range(len(strata.names))]
    return np.array(thresholds)[strata.of_class]


def split_thresholds(
    scores: NDArray[np.float64],
    labels: NDArray[np.int64],
    strata: Strata,
    alphas: Sequence[float],
    calibration: NDArray[np.bool_],
) -> NDArray[np.float64]:
    """`class_thresholds` for many levels and splits after one sort: [levels, splits, classes].

    `calibration` [splits, n] marks the rows on which each split calibrates.
    """
    order = np.lexsort((scores, strata.of_class[labels]))
    ordered = np.append(scores[order], np.inf)
    edges = np.append(0, strata.count(labels).cumsum())
    thresholds = np.empty((len(alphas), len(calibration), len(strata.names)))
    for split, chosen in enumerate(calibration):
        # The last position is the infinite score, for ranks beyond the end of their stratum.
        positions = np.append(np.flatnonzero(chosen[order]), len(scores))
        bounds = positions.searchsorted(edges)
        counts = np.diff(bounds)
        ranks = np.array([[conformal_rank(n, alpha) for n in counts.tolist()] for alpha in alphas])
        picks = np.where(ranks <= counts, bounds[:-1] + ranks - 1, -1)
        thresholds[:, split] = ordered[positions[picks]]
    return thresholds[..., strata.of_class]


def prediction_sets(
    scores: NDArray[np.float64], thresholds: ArrayLike, *, never_empty: bool = False
) -> NDArray[np.bool_]:
    """{y : s(x, y) ≤ τ_y} as a mask [rows, classes]. A score equal to its threshold is inside.

    With `never_empty`, an empty set gets its row's lowest-scoring class, which only adds coverage.
    """
    sets = scores <= np.asarray(thresholds)
    if never_empty:
        empty = np.flatnonzero(~sets.any(1))
        sets[empty, scores[empty].argmin(1)] = True
    return sets


def shortage_notice(counts: NDArray[np.int64], strata: Strata, alpha: float) -> str | None:
    """What to tell the user if some stratum has too few calibration rows; `counts` is [strata]."""
    needed = rows_needed(alpha)
    short = [at for at in counts.argsort(kind="stable") if counts[at] < needed]
    if not short:
        return None
    start = f"α = {alpha:g} needs at least {needed} calibration rows"
    if strata.calibration == "marginal":
        return (
            f"{start}, and there are {counts[0]}. The threshold is infinite, so every set holds "
            "every class. Add labelled rows, or raise α."
        )
    kind = strata.calibration.replace("_", " ")
    names = listing([f"{strata.names[at]} ({counts[at]})" for at in short])
    return (
        f"{start} per {kind}, and these have fewer: {names}. Their thresholds are infinite, so "
        "they join every set. Add labelled rows, raise α, or use eval.calibration=marginal."
    )
