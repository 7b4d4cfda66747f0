"""Split conformal calibration with exact ranks: from true-label scores to thresholds to sets."""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import betainc

from cpjdot.errors import InputError
from cpjdot.names import listing
from cpjdot.settings.evaluation import Calibration

# A chance that equals the confidence asked for must not fall short of it by rounding.
ROUNDING = 1e-13


@lru_cache(maxsize=1 << 14)
def conformal_rank(rows: int, alpha: float, confidence: float | None = None) -> int:
    """⌈(n + 1)(1 − α)⌉, counted from 1. A rank above `rows` means an infinite threshold.

    α is read as the decimal it prints as: in floating point, 100 · (1 − 0.45) exceeds 55.

    With a `confidence`, the rank rises to the least k that covers 1 − α of future samples in that
    share of calibrations: P[Binomial(n, 1 − α) ≤ k − 1] ≥ confidence (Vovk, 2012). It never falls,
    so the promise on average holds as well.
    """
    rows = int(rows)
    rank = math.ceil((rows + 1) * (1 - Fraction(str(alpha))))
    if confidence is None:
        return rank

    def suffices(k: int) -> bool:
        return betainc(rows + 1 - k, k, alpha) >= confidence - ROUNDING

    return bisect_left(range(rows + 1), True, lo=rank, key=suffices)


def rows_needed(alpha: float, confidence: float | None = None) -> int:
    """The fewest calibration rows that give a finite threshold: ⌈1/α⌉ − 1.

    A `confidence` also takes 1 − (1 − α)ⁿ ≥ confidence.
    """
    rows = math.ceil(1 / Fraction(str(alpha))) - 1
    if confidence is None:
        return rows
    return max(rows, math.ceil(math.log1p(ROUNDING - confidence) / math.log1p(-alpha)))


def level_name(alpha: float, confidence: float | None = None) -> str:
    """'α = 0.1', or 'α = 0.1 with 90% confidence'."""
    return f"α = {alpha:g}" + (f" with {100 * confidence:g}% confidence" if confidence else "")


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


def threshold(scores: ArrayLike, alpha: float, confidence: float | None = None) -> float:
    """τ: the score of rank `conformal_rank` among n true-label scores, or ∞ if n is too small."""
    ordered = np.sort(np.asarray(scores, dtype=np.float64))
    rank = conformal_rank(len(ordered), alpha, confidence)
    return float(ordered[rank - 1]) if rank <= len(ordered) else math.inf


def class_thresholds(
    scores: NDArray[np.float64],
    labels: NDArray[np.int64],
    strata: Strata,
    alpha: float,
    confidence: float | None = None,
) -> NDArray[np.float64]:
    """Each class's threshold [classes], from the true-label scores [n] in its stratum."""
    of_row = strata.of_class[labels]
    thresholds = [
        threshold(scores[of_row == at], alpha, confidence) for at in range(len(strata.names))
    ]
    return np.array(thresholds)[strata.of_class]


def split_thresholds(
    scores: NDArray[np.float64],
    labels: NDArray[np.int64],
    strata: Strata,
    alphas: Sequence[float],
    calibration: NDArray[np.bool_],
    confidence: float | None = None,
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
        ranks = np.array(
            [[conformal_rank(n, alpha, confidence) for n in counts.tolist()] for alpha in alphas]
        )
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


def p_values(
    scores: NDArray[np.float64],
    calibration_scores: NDArray[np.float64],
    calibration_labels: NDArray[np.int64],
    strata: Strata,
) -> NDArray[np.float64]:
    """(1 + the calibration scores of y's stratum that reach s(x, y)) / (n + 1): [rows, classes].

    A p-value exceeds α exactly when its score is within the threshold for α.
    """
    values = np.empty(scores.shape)
    of_row = strata.of_class[calibration_labels]
    for stratum in range(len(strata.names)):
        ordered = np.sort(calibration_scores[of_row == stratum])
        members = strata.of_class == stratum
        below = ordered.searchsorted(scores[:, members])
        values[:, members] = (len(ordered) + 1 - below) / (len(ordered) + 1)
    return values


def shortage_notice(
    counts: NDArray[np.int64], strata: Strata, alpha: float, confidence: float | None = None
) -> str | None:
    """What to tell the user if some stratum has too few calibration rows; `counts` is [strata]."""
    needed = rows_needed(alpha, confidence)
    short = [at for at in counts.argsort(kind="stable") if counts[at] < needed]
    if not short:
        return None
    start = f"{level_name(alpha, confidence)} needs at least {needed} calibration rows"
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
