import numpy as np
import pytest
import torch

from cpjdot.conformal.evaluation import evaluate
from cpjdot.conformal.strata import class_strata
from cpjdot.conformal.validation import _membership_chances, validation_metrics
from cpjdot.settings.evaluation import EvalSettings
from tests.cpjdot.conformal.simulated import halves, simulated


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"score": "hps", "alpha": 0.4, "never_empty": True},
        {"score": "aps", "randomized": False},
        {"score": "raps", "raps_penalty": 0.2, "temperature": 3},
        {"score": "saps", "conflict_penalty": 1},
        {"score": "pas", "alpha": 0.2},
        {"calibration": "class"},
        {"calibration": "class_group", "score": "hps"},
    ],
    ids=str,
)
def test_estimates_agree_with_repeated_splits_under_any_settings(changes):
    rows, groups = simulated(3000, 6, signal=[1, 1, 2, 2, 3, 3]), {"hard": ["c0", "c1"]}
    settings, conflicts = EvalSettings(repeats=50, **changes), halves(6)
    measured = evaluate(rows, settings, validation=rows, class_groups=groups, conflicts=conflicts)
    logits, labels = torch.from_numpy(rows.outputs), torch.from_numpy(rows.labels)
    estimates = validation_metrics(
        logits, labels, settings, conflicts, classes=rows.classes, class_groups=groups
    )
    assert estimates.keys() == {"set_size", "accuracy", "coverage", "conflict_rate"}
    for name, estimate in estimates.items():
        assert estimate == pytest.approx(measured.metrics()[name].mean(), rel=0.025, abs=0.015)


def test_expected_size_averages_over_the_beta_law():
    # The true label's scores are even on [0, 1], so the threshold has mean 9/10 with 9 rows.
    # The rival's scores are even too, and join the set as often.
    even = np.linspace(0, 1, 200 * 9).reshape(200, 9, 1).repeat(2, axis=2)
    labels, strata = np.zeros(9, dtype=int), class_strata("marginal", "ab")
    assert _membership_chances(even, labels, strata, 0.1).mean() == pytest.approx(0.9, abs=0.0025)
    assert (_membership_chances(even[:, :8], labels[:8], strata, 0.1) == 1).all()


def test_a_confidence_raises_the_threshold_that_a_search_sees():
    rows = simulated(200)
    logits, labels = torch.from_numpy(rows.outputs), torch.from_numpy(rows.labels)
    plain, confident = (
        validation_metrics(logits, labels, EvalSettings(confidence=level)) for level in (None, 0.9)
    )
    assert confident["set_size"] > plain["set_size"]
    assert confident["coverage"] > plain["coverage"] + 0.02


def test_coverage_comes_from_rows_that_were_not_calibrated_on():
    # The threshold is the largest of 9 scores. It would cover all of its own rows.
    rows = simulated(18)
    logits, labels = torch.from_numpy(rows.outputs), torch.from_numpy(rows.labels)
    assert 0.8 < validation_metrics(logits, labels, EvalSettings())["coverage"] < 0.98
