"""Protected classes and audits of `auto` models, simulated over draws of the labels."""

import logging
import warnings
from dataclasses import replace

import numpy as np
import pytest

from cpjdot import InputError, SetClassifier
from cpjdot.data.domain import Domain, blanks, texts
from pipelines.results.audit import audit_model

SHARES = np.array([0.65, 0.2, 0.15])
CENTRES = np.array([[0, 0, 0], [0, 2, 0], [1, 0, 0]])


def draw(generator, labels):
    return (CENTRES[labels] + generator.normal(size=(len(labels), 3))).astype(np.float32), labels


def fitted(features, labels, source=30, **options):
    domain = np.where(np.arange(len(labels)) < source, 1, -1)
    return SetClassifier(**options).fit(features, labels, sample_domain=domain)


@pytest.fixture(scope="module")
def model():
    generator = np.random.default_rng(0)
    predictor = fitted(*draw(generator, generator.choice(3, 90, p=SHARES)), alpha=0.2).predictor_
    assert predictor.head.trains_on_calibration
    return predictor


def test_full_conformal_covers_a_protected_class_and_all_classes_also_with_extra_cases(model):
    generator, protected, found = np.random.default_rng(1), model.protecting(2), []
    for _ in range(150):
        labelled = draw(generator, generator.choice(3, 60, p=SHARES))
        new, labels = draw(generator, np.arange(60) % 3)
        own = protected.recalibrate(*labelled)
        extra = own.recalibrate(*draw(generator, np.full(40, 2)), add=True)
        kinds = replace(own, card=model.card), own, extra
        masks = [kind.predict(new, never_empty=False).mask for kind in kinds]
        found.append([mask[np.arange(60), labels].reshape(-1, 3).mean(0) for mask in masks])
    # One draw strays by at most 0.16 in the rare class and 0.09 in all, the means by a twelfth.
    plain, own, extra = np.mean(found, axis=0)
    assert plain[2] < 0.65
    assert 0.77 < own[2] < 0.89 and 0.77 < extra[2] < 0.84
    assert all(0.78 < by_class @ SHARES < 0.845 for by_class in (plain, own, extra))


def test_an_audit_does_not_take_extra_cases_for_drift(model):
    generator = np.random.default_rng(2)
    topped_up = model.protecting(1).recalibrate(*draw(generator, np.full(200, 1)), add=True)
    features, _ = draw(generator, generator.choice(3, 400, p=SHARES))
    new = Domain("new", texts(map(str, range(400))), blanks(400), features=features)
    assert audit_model(topped_up, new).summary["verdict"] == "quiet"
    assert audit_model(replace(topped_up, card=model.card), new).summary["verdict"] == "drifted"


def test_extra_cases_of_a_class_that_is_not_protected_are_refused(model):
    with pytest.raises(InputError, match=r"40 of 40 labels in class 2.*--protect 2"):
        model.recalibrate(*draw(np.random.default_rng(2), np.full(40, 2)), add=True)


def test_three_percent_positives_get_a_count_of_what_is_missing_or_their_guarantee():
    generator = np.random.default_rng(3)

    def fit(rows):
        labels = np.append(np.arange(30) % 2, np.arange(rows) % 100 < 3)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = fitted(*draw(generator, labels), protect=[1])
        return model, " ".join(str(warning.message) for warning in caught)

    positives, negatives = (draw(generator, np.full(300, label))[0] for label in (1, 0))
    few, words = fit(100)
    assert "there are 3. Until you add 6 more" in words and "about 200 more random" in words
    assert few.predict_set(negatives)[:, 1].all()
    enough, words = fit(600)
    assert "Protecting" not in words
    # With 18 cases, one calibration in a thousand covers under 68%.
    assert enough.predict_set(positives)[:, 1].mean() > 0.68
    assert not enough.predict_set(negatives)[:, 1].all()


def test_audits_of_a_yes_no_table_alarm_as_rarely_as_stated_and_still_see_drift(caplog):
    caplog.set_level(logging.ERROR)
    generator = np.random.default_rng(4)

    def table(rows, yes=0.3):
        labels = (generator.uniform(size=rows) < 0.4).astype(int)
        features = generator.uniform(size=(rows, 3)) < yes + 0.3 * labels[:, None]
        return features.astype(np.float32), labels

    def alarms(predictor, yes):
        features, labels = table(400, yes)
        ids = texts(map(str, range(400)))
        return [
            audit_model(
                predictor, Domain("new", ids, given, features=features), false_alarm_rate=0.1
            ).summary["verdict"]
            != "quiet"
            for given in (texts(map(str, labels)), blanks(400))
        ]

    model = fitted(*table(100)).predictor_
    calibrated = [model.recalibrate(*table(200)) for _ in range(30)]
    assert {len(predictor.calibration_labels) for predictor in calibrated} == {200}
    # More than 7 of 30 would have a chance below 1% at the stated rate.
    assert (np.sum([alarms(predictor, 0.3) for predictor in calibrated], axis=0) <= 7).all()
    assert np.mean([alarms(predictor, 0.55) for predictor in calibrated[:5]]) >= 0.8
