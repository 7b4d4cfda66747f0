from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

from cpjdot.conformal import evaluation as evaluation_module
from cpjdot.conformal.evaluation import evaluate
from cpjdot.conformal.summary import spread, summarize
from cpjdot.data.predictions import Predictions
from cpjdot.errors import InputError
from cpjdot.settings.evaluation import EvalSettings
from tests.cpjdot.conformal.simulated import halves, simulated


def summary_of(predictions, *, conflicts=None, **settings):
    return summarize([evaluate(predictions, EvalSettings(**settings), conflicts=conflicts)])


def test_metrics_of_identical_rows_worked_by_hand():
    # Every true label scores 0.7, so each set is {a, b}, and the top class is never right.
    outputs = np.tile([0.6, 0.3, 0.1], (40, 1))
    predictions = Predictions(("a", "b", "c"), outputs, np.ones(40, int), are_logits=False)
    summary = summary_of(predictions, score="hps", conflicts=halves(3))
    expected = {
        "set_size": 2,
        "coverage": 1,
        "accuracy": 0,
        "empty_rate": 0,
        "singleton_rate": 0,
        "conflict_rate": 1,
        "macro_coverage": 1,
        "class_coverage_gap": 0.1,
    }
    assert {name: summary[name]["mean"] for name in expected} == pytest.approx(expected)
    assert summary["by_set_size"] == [{"size": 2, "share": 1, "coverage": 1}]
    assert "tie with the threshold" in summary["notices"][0]


def test_too_few_rows_give_full_sets_and_say_how_many_are_needed():
    few, enough = summary_of(simulated(16)), summary_of(simulated(18))
    assert (few["set_size"]["mean"], few["coverage"]["mean"]) == (5, 1)
    assert "at least 9 calibration rows, and there are 8" in few["notices"][0]
    assert enough["set_size"]["mean"] < 5
    assert not any("calibration rows" in notice for notice in enough["notices"])


def test_absent_classes_keep_their_columns_and_are_skipped():
    predictions = simulated(1000, 7, prior=[0.5, 0.5, 0, 0, 0, 0, 0])
    summary = summary_of(predictions, calibration="class")
    assert [row["infinite_threshold_rate"] for row in summary["by_class"]] == [0, 0] + [1] * 5
    assert [row["coverage"] for row in summary["by_class"]][2:] == [None] * 5
    assert summary["by_set_size"][0]["size"] == 5
    assert summary["macro_coverage"]["mean"] == pytest.approx(0.9, abs=0.01)
    assert summary["class_coverage_gap"]["mean"] < 0.03
    assert "c2 (0), c3 (0)" in summary["notices"][0]


def test_coverage_by_class_group_pools_its_classes_and_skips_an_absent_group():
    predictions = simulated(2000, 4, signal=[0.3, 1, 3, 3], prior=[0.1, 0.3, 0.6, 0])
    groups = {"hard": ["c0", "c1"], "absent": ["c3"]}
    marginal, by_group = (
        summarize(
            [
                evaluate(
                    predictions, EvalSettings(score="hps", calibration=kind), class_groups=groups
                )
            ]
        )
        for kind in ("marginal", "class_group")
    )
    assert marginal["by_class_group"][0]["coverage"] < 0.8
    assert by_group["by_class_group"] == [
        {"class_group": "hard", "coverage": pytest.approx(0.9, abs=0.01)},
        {"class_group": "absent", "coverage": None},
    ]


def test_an_accurate_model_has_empty_sets_unless_they_are_filled():
    predictions = simulated(2000, signal=4)
    plain, filled = (
        evaluate(predictions, EvalSettings(score="hps", never_empty=fill)).metrics()
        for fill in (False, True)
    )
    assert plain["accuracy"].mean() == pytest.approx(0.99, abs=0.005)
    assert plain["empty_rate"].mean() == pytest.approx(0.1, abs=0.01)
    assert not filled["empty_rate"].any()
    np.testing.assert_allclose(filled["set_size"], plain["set_size"] + plain["empty_rate"])
    assert (filled["coverage"] > plain["coverage"]).all()


def test_randomisation_keeps_the_sets_of_a_confident_model_small():
    predictions = simulated(2000, 65, signal=4, scale=4)
    randomised, deterministic = (
        summary_of(predictions, randomized=randomized, repeats=200) for randomized in (True, False)
    )
    assert randomised["coverage"]["mean"] == pytest.approx(0.9, abs=0.005)
    assert randomised["set_size"]["mean"] < 1.5 < 5 < deterministic["set_size"]["mean"]
    assert (randomised["variant"], deterministic["variant"]) == (
        "randomised APS",
        "deterministic APS",
    )


def test_the_seed_fixes_the_result_and_the_chunk_size_does_not_matter(monkeypatch):
    predictions, settings = simulated(300), EvalSettings(repeats=10)
    whole = evaluate(predictions, settings).tally.by_size
    assert not np.array_equal(whole, evaluate(predictions, settings, seed=1).tally.by_size)
    monkeypatch.setattr(evaluation_module, "CHUNK_CELLS", 35)
    np.testing.assert_array_equal(
        whole, evaluate(predictions, settings, curve=True).tally.by_size[:1]
    )


def test_single_precision_logits_of_a_confident_model_do_not_tie():
    predictions = simulated(2000, signal=5, scale=6)
    single = replace(predictions, outputs=predictions.outputs.astype(np.float32))
    summary = summary_of(single, score="hps", alpha=0.3)
    assert summary["coverage"]["mean"] == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize("temperature", ["auto", "fit", 2.0])
@pytest.mark.parametrize("score", ["hps", "aps", "raps", "saps"])
def test_probabilities_of_zero_keep_the_guarantee(score, temperature):
    predictions = simulated(1000, scale=2)
    rounded = softmax(predictions.outputs, axis=1).round(1)
    rounded /= rounded.sum(1, keepdims=True)
    predictions = replace(predictions, outputs=rounded, are_logits=False)
    summary = summary_of(predictions, score=score, temperature=temperature, repeats=50)
    assert summary["coverage"]["mean"] > 0.892
    assert summary["set_size"]["mean"] < 3


def test_sets_grow_as_alpha_falls_in_every_split():
    settings = EvalSettings(alpha=0.2, extra_alphas=[0.1, 0.02])
    assert (np.diff(evaluate(simulated(600), settings).metrics()["set_size"], axis=0) > 0).all()


def test_conflict_penalty_trades_size_for_fewer_conflicts():
    plain, aware = (
        summary_of(simulated(3000, 6), conflicts=halves(6), conflict_penalty=penalty)
        for penalty in (0, 1)
    )
    assert aware["conflict_rate"]["mean"] < 0.8 * plain["conflict_rate"]["mean"]
    assert aware["coverage"]["mean"] == pytest.approx(0.9, abs=0.005)


def test_temperature_is_never_fitted_on_evaluated_rows():
    # With signal 2 the calibrated logits are twice the raw ones, so scale 6 needs T = 3.
    predictions, validation = simulated(4000, scale=6), simulated(900, scale=2, seed=1)
    outcomes = [
        evaluate(predictions, EvalSettings(temperature=temperature, repeats=2), validation=rows)
        for temperature, rows in [
            ("auto", None),
            ("fit", None),
            ("auto", validation),
            (5, validation),
        ]
    ]
    assert [e.temperature for e in outcomes] == pytest.approx([1, 3, 1, 5], rel=0.12)
    assert [e.temperature_rows for e in outcomes] == [0, 800, 900, 0]
    assert [e.class_rows.sum() for e in outcomes] == [4000, 3200, 4000, 4000]


def test_variation_between_seeds_is_kept_apart_from_that_between_splits():
    assert spread(np.array([[1.0, 3.0], [5.0, 7.0]])) == pytest.approx(
        {"mean": 4, "std": 5**0.5, "std_between_splits": 1, "std_between_seeds": 8**0.5}
    )
    assert spread(np.array([[1.0, 3.0]]))["std_between_seeds"] is None


def test_the_guarantee_says_what_groups_change():
    grouped = simulated(120, groups=np.array([f"g{row // 3}" for row in range(120)], dtype=object))
    one, every = summary_of(grouped), summary_of(grouped, per_group="all")
    assert (one["calibration_rows"], every["calibration_rows"]) == (20, 60)
    assert "one random sample from a new group" in one["guarantee"]
    assert "approximate" in every["guarantee"]


@pytest.mark.parametrize(
    ("predictions", "settings", "message"),
    [
        (simulated(1), {}, "at least 2"),
        (simulated(9, groups=np.full(9, "ward", dtype=object)), {}, "group 'ward'"),
        (simulated(2), {"temperature": "fit"}, "too few"),
    ],
)
def test_rows_that_cannot_be_split_are_refused(predictions, settings, message):
    with pytest.raises(InputError, match=message):
        evaluate(predictions, EvalSettings(**settings))
