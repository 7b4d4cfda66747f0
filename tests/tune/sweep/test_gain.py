"""The gain's interval, on simulated models whose true quality is known."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from cpjdot.conformal.predictions import Predictions
from cpjdot.settings import Settings
from pipelines.results.run import StoredRun
from tune.sweep.gain import Gain, differences

SETTINGS = Settings().override({"eval.score": "hps", "eval.temperature": 1.0})
CLASSES = tuple("abcdef")


def run(logits, labels, groups=None):
    rows = Predictions(CLASSES, logits, labels, groups=groups)
    return StoredRun(Path(), SETTINGS, rows.take(slice(0)), {}, None, validation=rows)


def models(generator, margins, rows=160):
    """Models that share most of their errors. The true class leads by a model's margin."""
    labels, shared = generator.integers(6, size=rows), generator.normal(size=(rows, 6))
    own = 0.5 * generator.normal(size=(len(margins), rows, 6))
    truth = np.eye(6)[labels]
    return [run(m * truth + shared + its, labels) for m, its in zip(margins, own, strict=True)]


def test_the_interval_for_accuracy_is_students_on_the_rows_differences():
    own, tuned = models(np.random.default_rng(0), [1, 2], rows=16)  # one row a fold
    right = [r.validation.outputs.argmax(1) == r.validation.labels for r in (own, tuned)]
    expected = stats.ttest_rel(right[1] * 1.0, right[0] * 1.0).confidence_interval(1 - 0.1 / 5)
    found = differences([own], [tuned], ["accuracy"], rivals=5)["accuracy"]
    assert found == pytest.approx([*np.mean(right, 1), np.diff(np.mean(right, 1))[0], *expected])


def test_equal_models_seldom_seem_better_and_a_better_one_is_seen():
    generator = np.random.default_rng(0)

    def seen(margin):
        own, tuned = models(generator, [1.5, margin])
        return Gain(1, 1, differences([own], [tuned], ["set_size"], rivals=1)).beyond_noise

    assert sum(seen(1.5) for _ in range(20)) <= 3  # 1 is expected
    assert all(seen(2.5) for _ in range(3))


def test_copies_within_a_group_and_a_lucky_seed_are_no_evidence():
    def width(own, tuned):
        found = differences(own, tuned, ["accuracy"], rivals=1)["accuracy"]
        return found.high - found.low

    own, lucky = models(np.random.default_rng(1), [1, 4], rows=32)
    rows = np.repeat(np.arange(32), 4)
    copied = [
        [run(r.validation.outputs[rows], r.validation.labels[rows], rows.astype(object))]
        for r in (own, lucky)
    ]
    assert width(*copied) == pytest.approx(width([own], [lucky]))
    assert differences([own], [lucky], ["accuracy"], 1)["accuracy"].low > 0
    assert differences([own] * 3, [lucky, own, own], ["accuracy"], 1)["accuracy"].low < 0
