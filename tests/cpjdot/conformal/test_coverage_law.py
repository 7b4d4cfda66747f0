import numpy as np
import pytest
from scipy import stats

from cpjdot.conformal.coverage_law import coverage_range, measured_coverage_law, rows_for_margin


def test_range_of_the_largest_of_nine_scores():
    assert coverage_range(9, 0.1) == pytest.approx((0.05 ** (1 / 9), 0.95 ** (1 / 9)))
    assert coverage_range(8, 0.1) == (1, 1)


@pytest.mark.parametrize("margin", [0.03, 0.01, 0.001])
def test_rows_for_a_margin_suffice_and_agree_with_the_normal_approximation(margin):
    rows = rows_for_margin(0.1, margin)
    rank = -(-9 * (rows + 1) // 10)
    law = stats.beta(rank, rows + 1 - rank)
    assert law.cdf(0.9 + margin) - law.cdf(0.9 - margin) >= 0.9
    assert rows == pytest.approx(0.9 * 0.1 * (1.645 / margin) ** 2, rel=0.05)


def test_measured_coverage_is_beta_binomial_and_wider_than_the_beta_law():
    law = measured_coverage_law([99], [100], 0.1)
    reference = stats.betabinom(100, 90, 10)
    np.testing.assert_allclose(law.chances, reference.pmf(np.round(100 * law.coverages)), rtol=1e-8)
    low, high = law.central_range()
    assert [low, high] == pytest.approx(reference.ppf([0.05, 0.95]) / 100)
    assert low < coverage_range(99, 0.1)[0] < coverage_range(99, 0.1)[1] < high


def test_strata_convolve_and_an_infinite_threshold_covers_all():
    law = measured_coverage_law([9, 19, 3], [1, 1, 2], 0.1)
    assert law.coverages.tolist() == [0.5, 0.75, 1.0]
    assert law.chances == pytest.approx([0.01, 0.18, 0.81])
