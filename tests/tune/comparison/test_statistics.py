import numpy as np
import pytest
from scipy.stats import ttest_rel

from tune.comparison.statistics import Estimate, average, paired_difference, paired_ratio


def test_averages_by_hand():
    values = np.array([[1.0, 3.0], [4.0, 12.0]])
    assert average(values[:1]) == Estimate(2, 2, pytest.approx(2**0.5))
    assert average(values) == Estimate(5, 2, pytest.approx(5 / 2**0.5))
    # The task means are 2 and 8, and the seeds' own geometric means 2 and 6.
    assert average(values, geometric=True) == Estimate(4, 2, pytest.approx(4 / 2**0.5))


def test_a_seed_that_failed_on_one_task_is_left_out_of_all():
    values = np.array([[1.0, 100.0], [3.0, np.nan]])
    assert average(values) == Estimate(2, 1)
    assert paired_difference(np.ones((2, 2)), values) == Estimate(-1, 1)
    assert paired_ratio(2 * values, values) == Estimate(pytest.approx(2), 1)
    assert average(np.array([[1.0, np.nan], [np.nan, 1.0]])) is None


def test_a_paired_difference_agrees_with_scipy():
    ours, theirs = np.random.default_rng(0).normal(size=(2, 1, 7))
    estimate = paired_difference(ours, theirs)
    assert estimate.value == pytest.approx(ours.mean() - theirs.mean())
    expected = ttest_rel(ours[0], theirs[0]).confidence_interval()
    assert (estimate.low, estimate.high) == pytest.approx(expected)


def test_pairing_removes_the_noise_that_methods_share():
    reference = np.array([[1.0, 5.0, 9.0], [20.0, 10.0, 60.0]])
    ratio = paired_ratio(reference * [[0.25], [1.0]], reference)
    assert (ratio.low, ratio.value, ratio.high) == pytest.approx((0.5, 0.5, 0.5))


def test_the_interval_of_a_ratio_holds_the_true_one_95_times_in_100():
    generator = np.random.default_rng(0)
    sizes, ratios = np.array([[1.2], [3.0], [20.0]]), np.array([[0.5], [0.8], [1.28]])
    hits = 0
    for _ in range(2000):
        shared, ours, theirs = generator.lognormal(0, 0.1, (3, 3, 5))
        ratio = paired_ratio(sizes * shared * ours * ratios, sizes * shared * theirs)
        hits += ratio.low <= 0.8 <= ratio.high
    assert hits / 2000 == pytest.approx(0.95, abs=0.015)  # three standard errors
