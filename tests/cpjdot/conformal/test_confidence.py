"""`eval.confidence`: coverage of 1 − α in most calibrations, and not only on average."""

from fractions import Fraction
from itertools import accumulate
from math import comb

import numpy as np
import pytest
from scipy.stats import beta, binom

from cpjdot.conformal.calibration import conformal_rank, rows_needed, threshold
from cpjdot.conformal.evaluation import evaluate
from cpjdot.conformal.summary import summarize
from cpjdot.errors import InputError
from cpjdot.settings import Settings
from cpjdot.settings.evaluation import EvalSettings
from tests.cpjdot.conformal.simulated import simulated


@pytest.mark.parametrize(
    ("rows", "alpha", "confidence", "rank"),
    [
        (0, 0.1, 0.9, 1),
        (21, 0.1, 0.9, 22),  # the largest of 21 falls short with chance 0.9²¹ = 0.109
        (22, 0.1, 0.9, 22),  # and of 22 with 0.098
        (4, 0.5, 11 / 16, 3),  # 1 + 4 + 6 of 16 outcomes have at most two heads
        (4, 0.5, 0.69, 4),
        (4, 0.5, 15 / 16, 4),
        (4, 0.5, 0.94, 5),
        (7, 0.1, 0.5, 8),  # rank 7 would have the confidence, and cover only 7/8 on average
    ],
)
def test_ranks_worked_by_hand(rows, alpha, confidence, rank):
    assert conformal_rank(rows, alpha, confidence) == rank


@pytest.mark.parametrize("alpha", ["0.05", "0.1", "0.5", "0.9"])
def test_ranks_agree_with_exact_binomial_sums(alpha):
    miss = Fraction(alpha)
    for rows in range(70):
        chances = (comb(rows, k) * (1 - miss) ** k * miss ** (rows - k) for k in range(rows + 1))
        sums = list(accumulate(chances))
        for confidence in map(Fraction, ["0.75", "0.9", "0.99"]):
            least = 1 + sum(total < confidence for total in sums)
            level = float(miss), float(confidence)
            assert conformal_rank(rows, *level) == max(least, conformal_rank(rows, float(miss)))
            assert (conformal_rank(rows, *level) <= rows) == (rows >= rows_needed(*level))


def test_that_share_of_calibrations_covers_and_no_lower_rank_would():
    # Scores are uniform, so a threshold is its own long-run coverage.
    draws = np.random.default_rng(0).random((4000, 100))
    confident = np.array([threshold(scores, 0.1, 0.9) for scores in draws])
    assert np.mean(confident >= 0.9) >= 0.9
    assert confident.mean() == pytest.approx(95 / 101, abs=0.002)
    assert np.mean(np.sort(draws)[:, 93] >= 0.9) < 0.9


def test_an_evaluation_measures_and_describes_the_higher_rank():
    settings = EvalSettings(confidence=0.9, repeats=600)
    summary = summarize([evaluate(simulated(200), settings)])
    law = summary["coverage_range"]
    assert summary["coverage"]["mean"] == pytest.approx(95 / 101, abs=0.005)
    assert law["future"] == pytest.approx(beta.ppf([0.05, 0.95], 95, 6))
    assert law["future_with_all_rows"] == pytest.approx(beta.ppf([0.05, 0.95], 186, 15))
    assert law["measured"] == [0.88, 0.99]
    margin, rows = law["tighter"][0].values()
    rank = binom.ppf(0.9, rows, 0.9) + 1
    assert 0.9 <= np.diff(beta.cdf([0.9 - margin, 0.9 + margin], rank, rows + 1 - rank)) < 0.92
    assert "at least 90% of calibrations give a long-run coverage of 90%" in summary["guarantee"]


def test_too_few_rows_for_the_confidence_give_full_sets_and_a_notice():
    evaluation = evaluate(simulated(42), EvalSettings(confidence=0.9), curve=True)
    summary = summarize([evaluation])
    assert evaluation.alphas == (0.1, 0.15, 0.2, 0.3)
    assert summary["set_size"]["mean"] == 5
    assert "90% confidence needs at least 22 calibration rows" in summary["notices"][0]


@pytest.mark.parametrize("confidence", [0.1, 1, 90])
def test_a_miss_rate_or_a_percentage_is_refused(confidence):
    with pytest.raises(InputError, match=r"eval\.confidence"):
        Settings().override({"eval.confidence": confidence})
