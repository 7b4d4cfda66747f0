"""The score `pas`, and where its class shares come from."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from cpjdot.conformal.evaluation import evaluate
from cpjdot.conformal.scores import class_shares, pas
from cpjdot.conformal.summary import summarize
from cpjdot.errors import InputError
from cpjdot.settings.evaluation import EvalSettings
from tests.cpjdot.conformal.simulated import simulated

PRIOR = [0.7, 0.2, 0.06, 0.02, 0.02]
PAS = EvalSettings(score="pas")


def long_tailed(rows, seed=0):
    """The exact posterior, which leans to the common classes."""
    sample = simulated(rows, prior=PRIOR, scale=2, seed=seed)
    return replace(sample, outputs=sample.outputs + np.log(PRIOR))


def test_shares_and_scores_worked_by_hand():
    probabilities = torch.tensor([[1, 0, 0], [0.5, 0.5, 0]])
    shares = class_shares(probabilities)
    assert shares.tolist() == pytest.approx([0.5, 0.3, 0.2])
    assert pas(probabilities, shares)[1].tolist() == pytest.approx([2 / 3, 4 / 9, 1])


def test_rare_classes_are_covered_and_the_average_stays():
    rows = long_tailed(10_000)
    plain, adjusted = (summarize([evaluate(rows, s)]) for s in (EvalSettings(score="hps"), PAS))
    assert all(row["coverage"] < 0.6 for row in plain["by_class"][3:])
    assert all(row["coverage"] > 0.85 for row in adjusted["by_class"])
    assert adjusted["coverage"]["mean"] == pytest.approx(0.9, abs=0.003)


def test_coverage_is_exact_with_few_rows():
    # 5 of 24 rows are set aside, and the largest of 9 scores is the threshold.
    settings = EvalSettings(score="pas", repeats=10)
    means = [
        evaluate(long_tailed(24, seed), settings, seed=seed).metrics()["coverage"].mean()
        for seed in range(150)
    ]
    assert np.mean(means) == pytest.approx(0.9, abs=4 * np.std(means) / np.sqrt(150))


def test_shares_come_from_validation_rows_alone_and_from_no_label():
    rows, validation = long_tailed(200), long_tailed(3000, seed=1)
    settings = EvalSettings(score="pas", temperature=1)
    first = evaluate(rows, settings, validation=validation)
    assert first.shares == pytest.approx(PRIOR, abs=0.015)
    assert (first.share_rows, first.class_rows.sum()) == (3000, 200)
    relabelled = replace(validation, labels=np.zeros(3000, int))
    assert evaluate(simulated(50), settings, validation=relabelled).shares == first.shares


@pytest.mark.parametrize(("temperature", "fitted_on"), [("auto", 0), ("fit", 40), (2, 0)])
def test_a_table_gives_up_rows_for_the_shares(temperature, fitted_on):
    evaluation = evaluate(long_tailed(200), EvalSettings(score="pas", temperature=temperature))
    assert (evaluation.share_rows, evaluation.class_rows.sum()) == (40, 160)
    assert evaluation.temperature_rows == fitted_on
    with pytest.raises(InputError, match="score=pas sets rows aside"):
        evaluate(long_tailed(2), PAS)
