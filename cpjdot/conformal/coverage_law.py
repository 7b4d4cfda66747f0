"""How far coverage strays from 1 − α by chance, for exchangeable scores without ties.

Calibrating on n rows at rank k covers a share of future samples that follows Beta(k, n + 1 − k)
(Vovk, 2012). The number covered among m test rows follows the matching Beta-binomial law, which is
wider. An infinite threshold covers everything.

A `confidence` argument is `eval.confidence`, which raises k. `CONFIDENCE` is the mass of a range.
"""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import betainc, betaincinv

from cpjdot.conformal.calibration import conformal_rank, rows_needed

CONFIDENCE = 0.9
TAILS = ((1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2)
NEGLIGIBLE = 1e-14
MOST_ROWS = 10**9


@dataclass(frozen=True)
class Law:
    """The coverages that a test set can show, in rising order, and the chance of each."""

    coverages: NDArray[np.float64]
    chances: NDArray[np.float64]

    def central_range(self) -> tuple[float, float]:
        low, high = self.coverages[self.chances.cumsum().searchsorted(TAILS)]
        return float(low), float(high)


def coverage_range(rows: int, alpha: float, confidence: float | None = None) -> tuple[float, float]:
    """The central range of future coverage, over `CONFIDENCE` of calibrations on `rows` rows."""
    rank = conformal_rank(rows, alpha, confidence)
    if rank > rows:
        return 1.0, 1.0
    low, high = betaincinv(rank, rows + 1 - rank, TAILS)
    return float(low), float(high)


def percent_range(low: float, high: float) -> str:
    decimals = 1 if high - low > 0.005 else 2
    return f"{low:.{decimals}%} to {high:.{decimals}%}"


def rows_for_margin(alpha: float, margin: float, confidence: float | None = None) -> int:
    """Calibration rows that keep future coverage within 1 − α ± `margin`, with `CONFIDENCE`."""

    def suffice(rows: int) -> bool:
        rank = conformal_rank(rows, alpha, confidence)
        ends = np.clip([1 - alpha - margin, 1 - alpha + margin], 0, 1)
        below_low, below_high = betainc(rank, rows + 1 - rank, ends)
        return below_high - below_low >= CONFIDENCE

    fewest = min(rows_needed(alpha, confidence), MOST_ROWS)
    return bisect_left(range(MOST_ROWS), True, lo=fewest, key=suffice)


def measured_coverage_law(
    calibration_rows: Iterable[int],
    test_rows: Iterable[int],
    alpha: float | Sequence[float],
    confidence: float | None = None,
) -> Law:
    """The law of the coverage that one split measures, given its rows in each stratum.

    Strata are calibrated independently, so their Beta-binomial laws convolve. `alpha` is one miss
    rate, or one for each stratum.
    """
    from scipy.stats import betabinom  # slow to import, and predicting does without

    chances, fewest, total = np.ones(1), 0, 0
    for at, (rows, tested) in enumerate(zip(calibration_rows, test_rows, strict=True)):
        rank = conformal_rank(rows, alpha[at] if isinstance(alpha, Sequence) else alpha, confidence)
        total += tested
        if rank > rows:
            fewest += tested
            continue
        stratum = betabinom.pmf(np.arange(tested + 1), tested, rank, rows + 1 - rank)
        likely = np.flatnonzero(stratum > NEGLIGIBLE)
        chances = np.convolve(chances, stratum[likely[0] : likely[-1] + 1])
        fewest += likely[0]
    return Law((fewest + np.arange(len(chances))) / total, chances)


def mixture(laws: list[Law]) -> Law:
    """The law of a draw from one of `laws`, chosen evenly."""
    coverages, at = np.unique(np.concatenate([law.coverages for law in laws]), return_inverse=True)
    return Law(
        coverages, np.bincount(at, np.concatenate([law.chances for law in laws])) / len(laws)
    )
