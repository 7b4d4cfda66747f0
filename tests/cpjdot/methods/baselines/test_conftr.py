import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from cpjdot.errors import InputError
from cpjdot.methods.baselines import conftr
from tests.cpjdot.methods.stepping import prepared
from tests.synthetic import blob_task


@pytest.mark.parametrize("size", [1, 2, 3, 7, 16, 33, 65])
def test_smooth_sorting_keeps_the_sum_and_tends_to_the_exact_sort(size):
    torch.manual_seed(size)
    for _ in range(10):
        scores = torch.randn(size, dtype=torch.float64)
        assert_close(conftr.smooth_sort(scores, 0.5).sum(), scores.sum())
        assert_close(conftr.smooth_sort(scores, 1e-9), scores.sort().values)


def test_one_comparator_by_hand():
    swap = 1 / (1 + math.exp(-2 * (0.3 - 0.2) / 0.1))
    expected = [(1 - swap) * 0.3 + swap * 0.2, swap * 0.3 + (1 - swap) * 0.2]
    assert conftr.smooth_sort(torch.tensor([0.3, 0.2]), 0.1).tolist() == pytest.approx(expected)


def test_the_threshold_is_in_the_lower_tail_and_has_the_true_gradient():
    torch.manual_seed(0)
    scores = torch.randperm(101).double() / 100
    # Position 0.1 · (1 + 1/101) · 100 = 10.1 lies between the scores 0.10 and 0.11.
    assert conftr.conformity_threshold(scores, 0.1, 1e-6).item() == pytest.approx(0.105)
    few = torch.rand(9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda s: conftr.conformity_threshold(s, 0.2, 0.1), few)


def test_smooth_sets_tend_to_the_labels_above_the_threshold():
    scores = torch.tensor([[0.5, 0.3, 0.2], [0.9, 0.06, 0.04]]).log()
    sets = conftr.memberships(scores, torch.tensor(0.25).log(), 1e-3)
    assert sets.tolist() == [[1, 1, 0], [1, 0, 0]]
    assert (conftr.size_loss(sets, 0), conftr.size_loss(sets, 1)) == (1.5, 0.5)
    assert conftr.size_loss(sets, 2) == 0


def test_class_loss_by_hand():
    sets, labels = torch.tensor([[0.6, 0.9, 0.5]]), torch.tensor([1])
    costs = torch.tensor([[1, 7, 7], [0.5, 2, 0], [7, 7, 1]])
    assert conftr.class_loss(sets, labels, torch.eye(3)) == pytest.approx(0.1)
    assert conftr.class_loss(sets, labels, costs) == pytest.approx(2 * 0.1 + 0.5 * 0.6)


def test_conflicts_enter_the_class_costs_and_are_needed_for_their_weight():
    task = replace(blob_task(classes=2), conflicts=~np.eye(2, dtype=bool))
    method, _ = prepared("conftr", task, coverage_weight=1, conflict_weight=0.25)
    assert method.costs.tolist() == [[1, 0.25], [0.25, 1]]
    with pytest.raises(InputError, match="no classes conflict"):
        prepared("conftr", conflict_weight=0.25)
