"""Means and paired intervals over seeds. Values are [tasks, seeds] arrays, NaN where a run failed.

Tasks are fixed and seeds are the random draws, so every spread and interval is over seeds.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

CONFIDENCE = 0.95

Values = NDArray[np.float64]


@dataclass(frozen=True)
class Estimate:
    """A figure from `seeds` seeds, with a sample deviation or an interval if there are several."""

    value: float
    seeds: int
    std: float | None = None
    low: float | None = None
    high: float | None = None


def average(values: Values, *, geometric: bool = False) -> Estimate | None:
    """The mean over tasks of each task's mean, and the deviation of that mean from seed to seed.

    Only seeds that have a value for every task count, so no task can drop out of an average.
    """
    (values,) = _complete(values)
    seeds = values.shape[1]
    if not seeds:
        return None
    over_tasks = _geometric_mean if geometric else _mean
    std = float(over_tasks(values).std(ddof=1)) if seeds > 1 else None
    return Estimate(float(over_tasks(values.mean(1))), seeds, std)


def paired_difference(values: Values, reference: Values) -> Estimate | None:
    """The mean of `values − reference`, with Student's interval on the seeds' differences."""
    values, reference = _complete(values, reference)
    if not values.size:
        return None
    differences = (values - reference).mean(0)
    return _with_interval(float(differences.mean()), differences)


def paired_ratio(values: Values, reference: Values) -> Estimate | None:
    """The ratio of the two geometric averages that `average` gives.

    Its logarithm is linearised around the task means (the delta method), which leaves one term
    per seed for Student's interval.
    """
    values, reference = _complete(values, reference)
    if not values.size:
        return None
    means, reference_means = values.mean(1, keepdims=True), reference.mean(1, keepdims=True)
    terms = (values / means - reference / reference_means).mean(0)
    log = _with_interval(float(np.log(means / reference_means).mean()), terms)
    low, high = (None if end is None else float(np.exp(end)) for end in (log.low, log.high))
    return Estimate(float(np.exp(log.value)), log.seeds, low=low, high=high)


def _with_interval(value: float, terms: Values) -> Estimate:
    seeds = len(terms)
    if seeds == 1:
        return Estimate(value, seeds)
    margin = float(stdtrit(seeds - 1, (1 + CONFIDENCE) / 2) * terms.std(ddof=1) / seeds**0.5)
    return Estimate(value, seeds, low=value - margin, high=value + margin)


def _complete(*arrays: Values) -> list[Values]:
    kept = ~np.isnan(np.concatenate(arrays)).any(0)
    return [array[:, kept] for array in arrays]


def _mean(values: Values) -> Values:
    return values.mean(0)


def _geometric_mean(values: Values) -> Values:
    return values.prod(0) ** (1 / len(values))
