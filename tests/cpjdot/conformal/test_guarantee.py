"""The guarantee itself, from both sides. Each bound allows 4 standard errors of simulation."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from cpjdot.conformal.calibration import class_thresholds, prediction_sets
from cpjdot.conformal.evaluation import evaluate
from cpjdot.conformal.scores import score_matrix
from cpjdot.conformal.strata import class_strata
from cpjdot.conformal.summary import measured_law
from cpjdot.settings.evaluation import EvalSettings
from tests.cpjdot.conformal.simulated import halves, simulated

SCORES = ["hps", "aps", "raps", "saps"]


def assert_valid(coverages, alpha, rows):
    error = 4 * np.std(coverages) / np.sqrt(len(coverages))
    assert 1 - alpha - error <= np.mean(coverages) <= 1 - alpha + np.mean(1 / (rows + 1)) + error


def fresh_coverages(settings, draws, rows):
    """Each draw calibrates on `rows` new samples, and tests on 40 more."""
    sample = simulated(draws * (rows + 40), 4, signal=[0.5, 1, 2, 3])
    uniform = torch.from_numpy(np.random.default_rng(1).random((len(sample), 1)))
    scores = score_matrix(torch.from_numpy(sample.outputs).softmax(1), settings, uniform, halves(4))
    strata = class_strata(settings.calibration, sample.classes)
    for block, labels in zip(
        scores.numpy().reshape(draws, -1, 4), sample.labels.reshape(draws, -1), strict=True
    ):
        own = block[np.arange(rows), labels[:rows]]
        thresholds = class_thresholds(own, labels[:rows], strata, settings.alpha)
        yield prediction_sets(block[rows:], thresholds)[np.arange(40), labels[rows:]].mean()


@pytest.mark.parametrize("randomized", [True, False])
@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("rows", [9, 14, 19, 500])
def test_marginal_coverage_over_splits(score, randomized, rows):
    settings = EvalSettings(score=score, randomized=randomized, extra_alphas=[0.25], repeats=600)
    # Deterministic APS scores every last-ranked label 1. With 30 classes such ties are rare.
    coverages = evaluate(simulated(2 * rows, 30), settings).metrics()["coverage"]
    for alpha, measured in zip(settings.alphas, coverages, strict=True):
        assert_valid(measured, alpha, rows)
        exact = np.ceil(round((rows + 1) * (1 - alpha), 9)) / (rows + 1)
        assert measured.mean() == pytest.approx(exact, abs=4 * measured.std() / np.sqrt(600))


@pytest.mark.parametrize("conflict_penalty", [0, 1])
@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("rows", [12, 300])
def test_marginal_coverage_of_new_samples(score, conflict_penalty, rows):
    settings = EvalSettings(score=score, conflict_penalty=conflict_penalty)
    assert_valid(list(fresh_coverages(settings, 400, rows)), 0.1, rows)


@pytest.mark.parametrize("calibration", ["class", "class_group"])
@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("rows", [200, 3000])
def test_coverage_within_each_stratum(score, calibration, rows):
    predictions = simulated(rows, 4, signal=[0.3, 1, 2, 3])
    settings = EvalSettings(score=score, calibration=calibration, repeats=300)
    evaluation = evaluate(predictions, settings, class_groups={"hard": ["c0", "c1"]})
    for stratum, calibration_rows in enumerate(evaluation.calibration_rows.T):
        counts = evaluation.tally.by_class[0][:, evaluation.strata.of_class == stratum].sum(1)
        assert_valid(counts[:, 1] / counts.sum(1), 0.1, calibration_rows)


def test_marginal_calibration_alone_undercovers_a_hard_class():
    evaluation = evaluate(simulated(3000, 4, signal=[0.3, 1, 2, 3]), EvalSettings(score="hps"))
    missed, covered = evaluation.tally.by_class[0, :, 0].sum(0)
    assert covered / (missed + covered) < 0.82


def test_coverage_of_a_new_group_is_exact_even_if_groups_are_unequal_and_repetitive():
    lesions = simulated(38)
    copies = np.repeat(np.arange(38), np.where(lesions.outputs.argmax(1) == lesions.labels, 9, 1))
    predictions = replace(lesions.take(copies), groups=copies.astype(str).astype(object))
    evaluation = evaluate(predictions, EvalSettings(score="hps", repeats=1500))
    assert (evaluation.calibration_rows == 19).all()
    assert evaluation.metrics()["coverage"].mean() == pytest.approx(18 / 20, abs=0.01)


@pytest.mark.parametrize("calibration", ["marginal", "class"])
def test_coverage_over_splits_spreads_as_the_reported_law_says(calibration):
    evaluation = evaluate(simulated(600), EvalSettings(calibration=calibration, repeats=2000))
    coverages, law = evaluation.metrics()["coverage"][0], measured_law([evaluation], 0.1)
    mean = law.chances @ law.coverages
    assert coverages.mean() == pytest.approx(mean, abs=0.004)
    deviation = np.sqrt(law.chances @ (law.coverages - mean) ** 2)
    assert coverages.std() == pytest.approx(deviation, rel=0.06)
