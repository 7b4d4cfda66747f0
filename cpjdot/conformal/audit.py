"""Tests of whether new samples are still exchangeable with those that calibrated a model.

Each takes one row of each group. Under exchangeability, each p-value is at most p with probability
at most p, over the draw of both the calibration rows and the new ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from cpjdot.conformal.by_class import short_classes
from cpjdot.conformal.coverage_law import measured_coverage_law
from cpjdot.conformal.strata import Strata

CONFIDENCE = 0.95
# Logarithms this close count as equal, so that rounding by a device or a batch is not drift.
TOLERANCE, LEAST_PROBABILITY = 1e-3, 1e-30
# The chance that `overrepresented_class` finds one in two random samples of the same data.
MIX_FALSE_ALARMS = 1e-3


@dataclass(frozen=True)
class Finding:
    """A test's p-value, corrected for all that it looked at, and any part that stood out."""

    p_value: float
    subject: str | None = None


def coverage_interval(covered: int, rows: int) -> tuple[float, float]:
    """Clopper and Pearson's exact interval for the coverage of the model as it is calibrated."""
    tail = (1 - CONFIDENCE) / 2
    low = betaincinv(covered, rows - covered + 1, tail) if covered else 0
    high = betaincinv(covered + 1, rows - covered, 1 - tail) if covered < rows else 1
    return float(low), float(high)


def clearly_short(
    covered: NDArray[np.bool_],
    labels: NDArray[np.int64],
    classes: Sequence[str],
    alphas: NDArray[np.float64],
) -> list[dict[str, Any]]:
    """List the classes that these rows show to be clearly short, by the rule of a run's summary."""
    rows, hits = (np.bincount(own, minlength=len(classes)) for own in (labels, labels[covered]))
    coverages = (
        {"class": name, "rows": count, "coverage": own / count, "target": 1 - alpha}
        for name, count, own, alpha in zip(
            classes, rows.tolist(), hits.tolist(), alphas.tolist(), strict=True
        )
        if count
    )
    return [row for row in short_classes(coverages) if row["clearly"]]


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
    """Kolmogorov–Smirnov tests on the model's confidence, and on each class's probability.

    Both sides must come from one function that was fitted to neither. Leaving each row out is not
    enough: on discrete data, that parts equal rows by their labels, and no new row shows it.
    """
    ours, theirs = (_statistics(side) for side in (probabilities, reference))
    names = ["the model's confidence", *(f"the probability of {name}" for name in classes)]
    confidence, *by_class = (
        Finding(_two_sample_p_value(new, old), name)
        for name, new, old in zip(names, ours.T, theirs.T, strict=True)
    )
    return _least([confidence, _least(by_class)])


def overrepresented_class(
    new: NDArray[np.int64], old: NDArray[np.int64], strata: Strata
) -> int | None:
    """Find a class that is far commoner in its stratum among `new` labels than among `old` ones.

    This is Fisher's exact test. The strata's own shares are free: each has its own guarantee.
    """
    from scipy.stats import hypergeom  # slow to import, and predicting does without

    ours, theirs = (np.bincount(own, minlength=len(strata.of_class)) for own in (new, old))
    drawn, others = (strata.count(own)[strata.of_class] for own in (new, old))
    chances = np.nan_to_num(hypergeom.sf(ours - 1, drawn + others, ours + theirs, drawn), nan=1)
    return int(chances.argmin()) if chances.min() * len(chances) <= MIX_FALSE_ALARMS else None


def _two_sample_p_value(new: NDArray[np.float64], old: NDArray[np.float64]) -> float:
    """Return Smirnov's tail for the widest gap between two distributions that rounding leaves.

    Rounding the values to a grid would not do: it can part a tie that lies on a grid line.
    """

    def lead(first: NDArray[np.float64], second: NDArray[np.float64]) -> float:
        behind = second.searchsorted(first + TOLERANCE, side="right") / len(second)
        return float((np.arange(1, len(first) + 1) / len(first) - behind).max(initial=0))

    new, old = np.sort(new), np.sort(old)
    gap, rows = max(lead(new, old), lead(old, new)), len(new) * len(old) / (len(new) + len(old))
    return min(1.0, 2 * float(np.exp(-2 * rows * gap**2)))


def _statistics(probabilities: NDArray[np.floating]) -> NDArray[np.float64]:
    """The log-odds of the two likeliest classes, then each class's log-probability."""
    logarithms = np.log(probabilities.astype(np.float64).clip(min=LEAST_PROBABILITY))
    ordered = np.sort(logarithms, axis=1)
    return np.column_stack([ordered[:, -1] - ordered[:, -2], logarithms])


def _least(findings: Sequence[Finding]) -> Finding:
    """Bonferroni's correction, which holds however the tests depend on each other."""
    least = min(findings, key=lambda finding: finding.p_value)
    return Finding(min(1.0, least.p_value * len(findings)), least.subject)
