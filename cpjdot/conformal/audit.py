"""Tests of whether new samples are still exchangeable with those that calibrated a model.

Each takes one row of each group. Under exchangeability, each p-value is at most p with probability
at most p, over the draw of both the calibration rows and the new ones.
"""

from collections.abc import Callable, Sequence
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
# What a row may count for, if its class was topped up with extra cases.
TOP_UP_WEIGHTS = np.geomspace(1, 0.005, 24)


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
    probabilities: NDArray[np.floating],
    reference: NDArray[np.floating],
    classes: Sequence[str],
    topped_up: Sequence[NDArray[np.bool_]] = (),
) -> Finding:
    """Run Kolmogorov–Smirnov tests on the model's confidence, and on each class's probability.

    Both sides must come from one function that was fitted to neither. Leaving each row out is not
    enough: on discrete data, that parts equal rows by their labels, and no new row shows it.

    Each of `topped_up` marks the reference's rows of a class that may have had extra cases. Such
    rows count as little as it takes to fit the new samples best, so their share is never drift.
    """
    ours, theirs = (_statistics(side) for side in (probabilities, reference))
    names = ["the model's confidence", *(f"the probability of {name}" for name in classes)]
    tests = [_two_sample_test(new, old) for new, old in zip(ours.T, theirs.T, strict=True)]

    def finding(weights: NDArray[np.float64]) -> Finding:
        confidence, *by_class = map(Finding, (test(weights) for test in tests), names)
        return _least([confidence, _least(by_class)])

    weights = np.ones(len(reference))
    for rows in [
        own for own in topped_up if own.any()
    ] * 2:  # twice, as each weight moves the others
        tried = [np.where(rows, weight, weights) for weight in TOP_UP_WEIGHTS]
        weights = max(tried, key=lambda own: min(test(own) for test in tests))
    return max(finding(np.ones(len(reference))), finding(weights), key=lambda own: own.p_value)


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


def _two_sample_test(
    new: NDArray[np.float64], old: NDArray[np.float64]
) -> Callable[[NDArray[np.float64]], float]:
    """Return Smirnov's p-value for the widest gap, as a function of the old rows' weights.

    Values within `TOLERANCE` tie. Rounding them instead could part a tie that lies on a grid line.
    """
    new, order = np.sort(new), old.argsort()
    old_below, new_below = (
        behind.searchsorted(ahead + TOLERANCE, side="right")
        for ahead, behind in ((new, old[order]), (old[order], new))
    )
    new_shares = np.arange(len(new) + 1) / len(new)

    def p_value(weights: NDArray[np.float64]) -> float:
        weights = weights[order] / weights.sum()
        old_shares = np.append(0, weights.cumsum())
        leads = new_shares[1:] - old_shares[old_below], old_shares[1:] - new_shares[new_below]
        gap, variance = np.concatenate(leads).max(initial=0), 1 / len(new) + weights @ weights
        return 2 * float(np.exp(-2 * gap**2 / variance))  # `_least` caps it at 1

    return p_value


def _statistics(probabilities: NDArray[np.floating]) -> NDArray[np.float64]:
    """The log-odds of the two likeliest classes, then each class's log-probability."""
    logarithms = np.log(probabilities.astype(np.float64).clip(min=LEAST_PROBABILITY))
    ordered = np.sort(logarithms, axis=1)
    return np.column_stack([ordered[:, -1] - ordered[:, -2], logarithms])


def _least(findings: Sequence[Finding]) -> Finding:
    """Bonferroni's correction, which holds however the tests depend on each other."""
    least = min(findings, key=lambda finding: finding.p_value)
    return Finding(min(1.0, least.p_value * len(findings)), least.subject)
