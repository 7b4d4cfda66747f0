"""Split conformal calibration with exact ranks: from true-label scores to thresholds to sets."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import betainc

from cpjdot.conformal.strata import Strata
from cpjdot.names import counted, listing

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
        threshold(scores[of_row == at], own, confidence)
        for at, own in enumerate(strata.alphas(alpha))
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
    levels = [strata.alphas(alpha) for alpha in alphas]
    for split, chosen in enumerate(calibration):
        # The last position is the infinite score, for ranks beyond the end of their stratum.
        positions = np.append(np.flatnonzero(chosen[order]), len(scores))
        bounds = positions.searchsorted(edges)
        counts = np.diff(bounds)
        ranks = np.array(
            [
                [
                    conformal_rank(n, a, confidence)
                    for n, a in zip(counts.tolist(), own, strict=True)
                ]
                for own in levels
            ]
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


def missing_rows(
    counts: NDArray[np.int64], strata: Strata, alpha: float, confidence: float | None = None
) -> NDArray[np.int64]:
    """Count the calibration rows that each stratum lacks for a finite threshold: [strata]."""
    needed = np.array([rows_needed(own, confidence) for own in strata.alphas(alpha)])
    return (needed - counts).clip(min=0)


def shortage_notice(
    counts: NDArray[np.int64], strata: Strata, alpha: float, confidence: float | None = None
) -> str | None:
    """Say which strata have too few calibration rows, if any do. `counts` is [strata]."""
    missing, alphas = missing_rows(counts, strata, alpha, confidence), strata.alphas(alpha)
    short = [at for at in counts.argsort(kind="stable") if missing[at]]
    protected = set(strata.of_class[strata.is_protected])
    notices = []
    for at in (at for at in short if at in protected):
        sure = f" with {100 * confidence:g}% confidence" if confidence else ""
        notice = (
            f"Protecting {strata.names[at]} at {100 * (1 - alphas[at]):g}%{sure} takes "
            f"{counted(counts[at] + missing[at], 'labelled case')} of it to calibrate on, and "
            f"there are {counts[at]}. Until you add {missing[at]} more, it is in every set, so it "
            "is never missed and never ruled out."
        )
        if counts[at]:
            more = math.ceil(missing[at] * counts.sum() / counts[at])
            notice += f" At its share so far, that is about {more:,} more random labels."
        if strata.takes_extra_cases[strata.of_class == at].all():
            notice += " Cases of it that were collected on purpose, as in a registry, also count."
        notices.append(notice)
    short = [at for at in short if at not in protected]
    needed = rows_needed(alpha, confidence)
    start = f"{level_name(alpha, confidence)} needs at least {needed} calibration rows"
    if short and strata.calibration != "marginal":
        kind = strata.calibration.replace("_", " ")
        names = listing([f"{strata.names[at]} ({counts[at]})" for at in short])
        notices.append(
            f"{start} per {kind}, and these have fewer: {names}. Their thresholds are infinite, so "
            "they join every set. Add labelled rows, raise α, or use eval.calibration=marginal."
        )
    elif short:
        which = " that is not protected" if protected else ""
        notices.append(
            f"{start}{which and ' of the other classes'}, and there are {counts[short[0]]}. The "
            f"threshold is infinite, so every set holds every class{which}. Add labelled rows, or "
            "raise α."
        )
    return " ".join(notices) or None
