from dataclasses import replace

import numpy as np
import pytest
import torch

from cpjdot.models.factory import new_classifier
from cpjdot.settings import Settings
from tests.synthetic import blob_task

SEEN = ("source", "labeled", "unlabeled")


def spreads(units, kind):
    """The spread of each feature after standardisation, for features in the given units."""
    task, units = blob_task(width=4, spread=0), np.float32(units)
    parts = {n: replace(task.part(n), features=task.part(n).features * units) for n in SEEN}
    classifier = new_classifier(
        Settings().override({"model.standardize": kind}), replace(task, **parts)
    )
    features = classifier.features(torch.cat([torch.tensor(p.features) for p in parts.values()]))
    assert features.mean(0).abs().max() < 1e-4
    return features.std(0, correction=0)


def test_features_of_one_unit_keep_their_proportions():
    auto = spreads([1, 1, 1, 5], "auto")
    assert auto.square().mean() == pytest.approx(1, rel=1e-4)
    assert auto[3] > 3 * auto[0]


def test_features_of_mixed_units_are_scaled_alone_and_a_constant_one_stays_zero():
    assert spreads([1, 1, 0, 5000], "auto").tolist() == pytest.approx([1, 1, 0, 1], rel=1e-4)
