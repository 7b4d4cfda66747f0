"""Classes that fall short, and the figures of protected ones."""

import numpy as np
import pytest

from cpjdot.conformal.by_class import short_classes
from cpjdot.conformal.evaluation import evaluate
from cpjdot.conformal.measurement import Ranking, evaluate_ranking
from cpjdot.conformal.predictions import Predictions
from cpjdot.conformal.ranks import Ranks
from cpjdot.conformal.summary import summarize
from cpjdot.settings.evaluation import EvalSettings
from tests.cpjdot.conformal.simulated import simulated

HARD_CLASS = simulated(1500, 3, signal=[3, 3, 0.5], prior=[0.45, 0.4, 0.15])


def short(covered, rows):
    return short_classes([{"class": "a", "rows": rows, "coverage": covered / rows, "target": 0.9}])


def test_a_class_is_clearly_short_only_beyond_chance_and_by_a_margin():
    assert short(9, 10) == []
    [doubtful], [clear], [slight] = short(1, 2), short(0, 2), short(8900, 10_000)
    assert (doubtful["chance"], clear["chance"]) == pytest.approx((0.19, 0.01))
    assert slight["chance"] < 0.001
    assert [row["clearly"] for row in (doubtful, clear, slight)] == [False, True, False]


def test_a_class_at_its_target_is_seldom_named_and_one_at_70_percent_mostly():
    def named(coverage):
        draws = np.random.default_rng(0).binomial(40, coverage, 2000)
        return np.mean([any(row["clearly"] for row in short(n, 40)) for n in draws])

    assert named(0.9) <= 0.05 and named(0.7) > 0.9


def test_repeated_splits_seeds_and_groups_add_no_rows():
    settings = EvalSettings(score="hps")
    [row] = summarize([evaluate(HARD_CLASS, settings, seed=s) for s in (0, 1)])["short_classes"]
    assert (row["class"], row["rows"], row["clearly"]) == ("c2", sum(HARD_CLASS.labels == 2), True)
    thrice = np.repeat(np.arange(1500), 3)
    copies = Predictions(
        **vars(HARD_CLASS.take(thrice)) | {"groups": thrice.astype(str).astype("O")}
    )
    [again] = summarize([evaluate(copies, settings)])["short_classes"]
    assert again["rows"] == pytest.approx(row["rows"], rel=0.03)


def test_protection_reaches_its_own_level_and_its_price_is_that_of_a_plain_evaluation():
    plain, summary = (
        summarize([evaluate(HARD_CLASS, EvalSettings(score="hps", protect=protect))])
        for protect in ((), "c2:95%")
    )
    [row] = summary["protected"]
    assert row["coverage"] == pytest.approx(0.95, abs=0.015) and row["target"] == 0.95
    assert row["unprotected_coverage"] == plain["by_class"][2]["coverage"] < 0.6
    assert summary["unprotected_set_size"] == plain["set_size"]["mean"]
    assert not any(row["clearly"] for row in summary["short_classes"])
    assert "c2 at 95%" in summary["guarantee"]
    chances = np.exp(HARD_CLASS.outputs[:, 2]) / np.exp(HARD_CLASS.outputs).sum(1)
    lowest_kept = np.quantile(chances[HARD_CLASS.labels == 2], 0.05)
    assert row["ruled_out"] == pytest.approx(np.mean(chances < lowest_kept), abs=0.05)


@pytest.mark.parametrize(("cases", "missing", "ruled_out"), [(9, 0, 0.5), (6, 3, 0)])
def test_ranked_rows_give_hand_worked_figures(cases, missing, ruled_out):
    # A class is out of a set where it scores above all of its calibration rows.
    out = np.array([[0, 1], [0, 1], [0, 0], [1, 0]])
    counts, labels = np.array([9, cases]), np.array([0, 1, 1, 1])
    ranks = Ranks(np.full((4, 2), 0.5), out * counts, np.tile(counts, (4, 1)))
    rows = Predictions(("a", "b"), ranks.probabilities, labels, False)
    ranking = Ranking(ranks, counts, "full", tested=True)
    summary = summarize([evaluate_ranking(ranking, rows, EvalSettings(protect="b"))])
    [row] = summary["protected"]
    assert (row["cases"], row["missing_cases"], row["ruled_out"]) == (cases, missing, ruled_out)
    assert row["coverage"] == (1 if missing else 2 / 3)
    assert summary["singleton_accuracy"] == (1 if missing else 2 / 3)
