"""Tests of whether new samples are still exchangeable with those that calibrated a model.

Each takes one row of each group. Under exchangeability, each p-value is at most p with probability
at most p, over the draw of both the calibration rows and the new ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.stats import binomtest, ks_2samp

from cpjdot.conformal.coverage_law import measured_coverage_law
from cpjdot.conformal.strata import Strata

CONFIDENCE = 0.95
# Logarithms are compared to this many decimals, so that rounding by a device is not drift.
DECIMALS, LEAST_PROBABILITY = 3, 1e-30


@dataclass(frozen=True)
class Finding:
    """A test's p-value, corrected for all that it looked at, and any part that stood out."""

    p_value: float
    subject: str | None = None


def coverage_interval(covered: int, rows: int) -> tuple[float, float]:
    """Clopper and Pearson's exact interval for the coverage of the model as it is calibrated."""
    low, high = binomtest(covered, rows).proportion_ci(CONFIDENCE)
    return float(low), float(high)


def coverage_finding(
    covered: NDArray[np.bool_],
    labels: NDArray[np.int64],
    calibration_labels: NDArray[np.int64],
    strata: Strata,
    alpha: float,
) -> Finding:
    """Are too few rows covered, in all or in a stratum that has a promise of its own?

    The Beta-binomial law allows for the luck of calibration. A binomial test against 1 − α does
    not, and with many new rows it would blame half of all sound models.
    """
    calibrated, tested = strata.count(calibration_labels), strata.count(labels)
    hits, alphas = strata.count(labels[covered]), strata.alphas(alpha)

    def p_value(chosen: Sequence[int]) -> float:
        law = measured_coverage_law(
            calibrated[chosen], tested[chosen], [alphas[at] for at in chosen]
        )
        share = (hits[chosen].sum() + 0.5) / tested[chosen].sum()
        return float(law.chances[law.coverages < share].sum())

    present = np.flatnonzero(tested).tolist()
    overall = Finding(p_value(present))
    if len(strata.names) == 1:
        return overall
    return _least([overall, _least([Finding(p_value([at]), strata.names[at]) for at in present])])


def empty_set_finding(
    empty: NDArray[np.bool_], calibration_labels: NDArray[np.int64], strata: Strata, alpha: float
) -> Finding:
    """Are too many sets empty? Such a set is a miss whatever the label, so none is needed.

    Rows' strata are unknown, but some stratum holds at least an even share of the empty sets.
    """
    calibrated = strata.count(calibration_labels)
    misses = -(-int(empty.sum()) // len(calibrated))
    share = (len(empty) - misses + 0.5) / len(empty)
    laws = (
        measured_coverage_law([rows], [len(empty)], own)
        for rows, own in zip(calibrated, strata.alphas(alpha), strict=True)
    )
    chance = sum(law.chances[law.coverages < share].sum() for law in laws)
    return Finding(min(1.0, float(chance)))


def drift_finding(
    probabilities: NDArray[np.floating], reference: NDArray[np.floating], classes: Sequence[str]
) -> Finding:
    """Kolmogorov–Smirnov tests on the model's confidence, and on each class's probability."""
    ours, theirs = (_statistics(side) for side in (probabilities, reference))
    names = ["the model's confidence", *(f"the probability of {name}" for name in classes)]
    confidence, *by_class = (
        Finding(float(ks_2samp(new, old).pvalue), name)
        for name, new, old in zip(names, ours.T, theirs.T, strict=True)
    )
    return _least([confidence, _least(by_class)])


def _statistics(probabilities: NDArray[np.floating]) -> NDArray[np.float64]:
    """The log-odds of the two likeliest classes, then each class's log-probability."""
    logarithms = np.log(probabilities.astype(np.float64).clip(min=LEAST_PROBABILITY))
    ordered = np.sort(logarithms, axis=1)
    return np.column_stack([ordered[:, -1] - ordered[:, -2], logarithms]).round(DECIMALS)


def _least(findings: Sequence[Finding]) -> Finding:
    """Bonferroni's correction, which holds however the tests depend on each other."""
    least = min(findings, key=lambda finding: finding.p_value)
    return Finding(min(1.0, least.p_value * len(findings)), least.subject)
