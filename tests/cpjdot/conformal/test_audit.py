import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import betabinom, ks_2samp

from cpjdot.conformal.audit import (
    clearly_short,
    coverage_finding,
    coverage_interval,
    drift_finding,
    empty_set_finding,
    overrepresented_class,
)
from cpjdot.conformal.calibration import class_thresholds
from cpjdot.conformal.strata import class_strata

CLASSES = ("a", "b", "c")
MARGINAL, BY_CLASS = (class_strata(kind, CLASSES) for kind in ("marginal", "class"))


def zeros(rows):
    return np.zeros(rows, dtype=np.int64)


def draw(generator, rows, signal=2.0):
    labels = generator.integers(3, size=rows)
    return softmax(generator.normal(size=(rows, 3)) + signal * np.eye(3)[labels], axis=1), labels


def test_p_values_and_intervals_match_their_laws():
    # 99 calibration rows at α = 0.1 have the rank 90.
    expected = betabinom.cdf(160, 200, 90, 10)
    covered = np.arange(200) < 160
    found = coverage_finding(covered, zeros(200), zeros(99), MARGINAL, 0.1)
    assert found.p_value == pytest.approx(expected)
    assert empty_set_finding(~covered, zeros(99), MARGINAL, 0.1).p_value == pytest.approx(expected)
    assert coverage_interval(10, 10) == pytest.approx((0.025**0.1, 1))


def test_a_class_with_its_own_promise_is_tested_alone():
    labels = np.repeat([0, 1, 2], [300, 300, 30])
    covered = (np.arange(630) % 10 > 0) & ((labels < 2) | (np.arange(630) % 2 == 0))
    calibration = np.arange(600) % 3
    assert coverage_finding(covered, labels, calibration, MARGINAL, 0.1).p_value > 0.05
    found = coverage_finding(covered, labels, calibration, BY_CLASS, 0.1)
    assert (found.subject, found.p_value < 1e-5) == ("c", True)


def test_rounding_of_repeated_rows_is_not_drift():
    reference = np.repeat(draw(np.random.default_rng(0), 3)[0], 200, axis=0)
    assert drift_finding(reference.astype(np.float32), reference, CLASSES).p_value == 1
    on_a_grid_line = np.exp(np.tile([-0.5005, -1.0, -3.0], (200, 1)))
    assert (
        drift_finding(on_a_grid_line * (1 + 1e-6), on_a_grid_line * (1 - 1e-6), CLASSES).p_value
        == 1
    )


@pytest.mark.parametrize(("new", "old"), [(20, 20), (15, 300), (100, 100), (500, 93)])
@pytest.mark.parametrize("shift", [3, 4, 5])
def test_the_drift_test_is_no_bolder_than_the_exact_one(new, old, shift):
    generator = np.random.default_rng(shift)
    odds = (
        generator.normal(size=new) + shift * (1 / new + 1 / old) ** 0.5,
        generator.normal(size=old),
    )
    sides = [softmax(np.column_stack([own + 20, 0 * own]), axis=1) for own in odds]
    exact = 2 * ks_2samp(*odds, method="exact").pvalue  # as the confidence is one of two tests
    assert min(1, 0.95 * exact) <= drift_finding(*sides, "ab").p_value <= max(5 * exact, 1e-3)


def test_extra_cases_in_the_reference_are_not_drift_and_hide_none():
    generator, shares = np.random.default_rng(0), [0.8, 0.1, 0.1]

    def outputs(labels, signal=2.0):
        return softmax(generator.normal(size=(len(labels), 3)) + signal * np.eye(3)[labels], axis=1)

    def alarms(signal):
        old = np.concatenate([generator.choice(3, 100, p=shares), np.repeat([1, 2], [80, 30])])
        sides = outputs(generator.choice(3, 400, p=shares), signal), outputs(old), CLASSES
        return [drift_finding(*sides, rows).p_value <= 0.1 for rows in ([], [old == 1, old == 2])]

    unaware, aware = np.mean([alarms(2.0) for _ in range(40)], axis=0)
    assert unaware == 1 and aware <= 0.1
    assert np.mean([alarms(0.8)[1] for _ in range(10)]) >= 0.8


def test_a_class_is_short_only_beyond_chance():
    labels = np.repeat([0, 1, 2], [100, 50, 5])
    covered = np.concatenate([np.arange(100) < 88, np.arange(50) < 36, np.arange(5) < 3])
    for first, expected in ((0.1, [("b", 36, 50)]), (0.05, [("b", 36, 50), ("a", 88, 100)])):
        short = clearly_short(covered, labels, CLASSES, np.array([first, 0.1, 0.1]))
        assert [(row["class"], row["covered"], row["rows"]) for row in short] == expected


def test_added_labels_may_be_of_any_mix_only_between_strata():
    generator, old = np.random.default_rng(0), np.arange(90) % 3
    assert overrepresented_class(zeros(20) + 1, old, MARGINAL) == 1
    assert overrepresented_class(zeros(20) + 1, old, BY_CLASS) is None
    draws = (generator.choice(3, (2, 60), p=[0.9, 0.08, 0.02]) for _ in range(100))
    assert {overrepresented_class(*labels, MARGINAL) for labels in draws} == {None}


@pytest.mark.parametrize("strata", [MARGINAL, BY_CLASS], ids=["marginal", "by class"])
def test_alarms_are_as_rare_as_stated_and_come_when_the_signal_fades(strata):
    """Few calibration rows and many new ones, where a binomial test alarms in a third of audits."""
    generator, level, audits = np.random.default_rng(0), 0.1, 200

    def alarms(signal):
        (old, old_labels), (new, labels) = draw(generator, 60), draw(generator, 400, signal)
        thresholds = class_thresholds(1 - old[np.arange(60), old_labels], old_labels, strata, 0.2)
        sets, promise = 1 - new <= thresholds, (old_labels, strata, 0.2)
        findings = (
            coverage_finding(sets[np.arange(400), labels], labels, *promise),
            drift_finding(new, old, CLASSES),
            empty_set_finding(~sets.any(1), *promise),
        )
        return [finding.p_value <= level for finding in findings]

    false = np.mean([alarms(2.0) for _ in range(audits)], axis=0)
    assert (false <= level + 2 * np.sqrt(level * (1 - level) / audits)).all()
    assert (false[:2] >= level / 4).all()
    assert (np.mean([alarms(0.5) for _ in range(10)], axis=0)[:2] >= 0.8).all()
