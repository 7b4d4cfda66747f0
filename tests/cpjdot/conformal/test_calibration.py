import math

import numpy as np
import pytest

from cpjdot.conformal.calibration import (
    class_thresholds,
    conformal_rank,
    prediction_sets,
    rows_needed,
    shortage_notice,
    split_thresholds,
    threshold,
)
from cpjdot.conformal.ranks import Ranks
from cpjdot.conformal.strata import class_strata
from cpjdot.errors import InputError


@pytest.mark.parametrize(
    ("rows", "alpha", "expected"),
    [
        (19, 0.1, 18),
        (99, 0.1, 90),
        (99, 0.45, 55),
        (9, 0.1, 9),
        (8, 0.1, math.inf),
        (0, 0.5, math.inf),
    ],
)
def test_threshold_has_the_exact_rank(rows, alpha, expected):
    assert threshold(np.arange(rows, 0, -1), alpha) == expected


def test_ranks_agree_with_integer_arithmetic():
    for percent in range(1, 100):
        for rows in range(120):
            assert conformal_rank(rows, percent / 100) == -(-(rows + 1) * (100 - percent) // 100)


@pytest.mark.parametrize(
    ("alpha", "rows"), [(0.1, 9), (0.05, 19), (0.3, 3), (0.5, 1), (1e-5, 99999)]
)
def test_rows_needed_is_the_first_size_with_a_finite_threshold(alpha, rows):
    assert rows_needed(alpha) == rows
    assert conformal_rank(rows, alpha) == rows == conformal_rank(rows - 1, alpha)


def p_values(scores, own, labels, strata):
    return Ranks.among(scores, scores, own, strata.rows_of(labels)).p_values


def test_p_values_worked_by_hand():
    own, labels = np.array([3.0, 1, 2, 2]), np.array([0, 0, 0, 1])
    scores = np.array([[0.0, 2, 9], [2, 2.5, 1]])
    marginal, by_class = (class_strata(kind, ["a", "b", "none"]) for kind in ("marginal", "class"))
    assert p_values(scores, own, labels, marginal).tolist() == [[1, 0.8, 0.2], [0.8, 0.4, 1]]
    assert p_values(scores, own, labels, by_class).tolist() == [[1, 1, 1], [0.75, 0.5, 1]]


@pytest.mark.parametrize("calibration", ["marginal", "class", "class_group"])
@pytest.mark.parametrize("rows", [0, 9, 19, 99])
def test_a_p_value_exceeds_alpha_exactly_inside_the_set(calibration, rows):
    generator = np.random.default_rng(rows)
    own, labels = generator.integers(60, size=rows) / 60, generator.integers(3, size=rows)
    scores = np.tile(np.arange(61)[:, None] / 60, 4)
    strata = class_strata(calibration, list("abcd"), {"pair": ["a", "c"]})
    values = p_values(scores, own, labels, strata)
    for alpha in (percent / 100 for percent in range(1, 100)):
        sets = prediction_sets(scores, class_thresholds(own, labels, strata, alpha))
        assert np.array_equal(values > alpha, sets)


def test_scarce_and_absent_classes_get_infinite_thresholds_and_a_notice():
    strata = class_strata("class", ["nine", "eight", "none"])
    labels = np.repeat([0, 1], [9, 8])
    thresholds = class_thresholds(np.arange(17.0), labels, strata, 0.1)
    assert thresholds.tolist() == [8, math.inf, math.inf]
    notice = shortage_notice(strata.count(labels), strata, 0.1)
    assert "at least 9 calibration rows per class" in notice
    assert "fewer: none (0), eight (8)." in notice
    assert shortage_notice(np.array([9, 9, 9]), strata, 0.1) is None


def test_a_class_group_shares_one_threshold():
    strata = class_strata("class_group", ["a", "b", "c", "d"], {"g": ["a", "c"], "h": ["b"]})
    assert strata.names == ("g", "h", "ungrouped classes")
    scores, labels = np.array([1.0, 2, 3, 7, 9]), np.array([0, 2, 2, 1, 3])
    assert class_thresholds(scores, labels, strata, 0.5).tolist() == [2, 7, 2, 9]
    with pytest.raises(InputError, match=r"data\.class_groups"):
        class_strata("class_group", ["a", "b"])


@pytest.mark.parametrize("calibration", ["marginal", "class", "class_group"])
def test_many_splits_at_once_equal_one_at_a_time(calibration):
    generator = np.random.default_rng(0)
    strata = class_strata(calibration, list("abcde"), {"g": ["a", "d"], "h": ["b"]})
    scores, labels = generator.random(70).round(1), generator.choice([0, 1, 3], 70)
    masks, alphas = generator.random((12, 70)) < 0.5, [0.01, 0.1, 0.45]
    expected = [[class_thresholds(scores[m], labels[m], strata, a) for m in masks] for a in alphas]
    np.testing.assert_array_equal(split_thresholds(scores, labels, strata, alphas, masks), expected)


def test_ties_are_inside_and_only_empty_sets_are_filled():
    scores, thresholds = np.array([[0.5, 0.7], [0.9, 0.8], [0.6, 0.7]]), [0.5, 0.7]
    assert prediction_sets(scores, thresholds).tolist() == [[1, 1], [0, 0], [0, 1]]
    assert prediction_sets(scores, thresholds, never_empty=True).tolist() == [
        [1, 1],
        [0, 1],
        [0, 1],
    ]
