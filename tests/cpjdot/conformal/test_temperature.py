import math

import pytest
import torch

from cpjdot.conformal.temperature import BOUNDS, fit_temperature

# Three rows in four are right, so the best probability is 3/4: 2 / T = log 3.
LOGITS, LABELS = torch.tensor([[2.0, 0.0, -math.inf]] * 4), torch.tensor([0, 0, 0, 1])


def test_worked_value():
    assert fit_temperature(LOGITS, LABELS) == pytest.approx(2 / math.log(3), rel=1e-4)


def test_a_label_of_probability_zero_is_left_out():
    logits, labels = LOGITS[[0] * 5], torch.tensor([0, 0, 0, 1, 2])
    assert fit_temperature(logits, labels) == pytest.approx(2 / math.log(3), rel=1e-4)
    assert fit_temperature(logits[4:], labels[4:]) == 1


def test_limits():
    assert fit_temperature(LOGITS[:3], LABELS[:3]) == BOUNDS[0]
    assert fit_temperature(LOGITS[3:], LABELS[3:]) == BOUNDS[1]
    assert fit_temperature(torch.zeros(4, 2), LABELS) == 1
