import pytest
import torch
from torch.testing import assert_close

from cpjdot.conformal.smooth import smooth_membership, smooth_threshold, weighted_threshold


def test_the_threshold_lies_in_the_upper_tail_and_becomes_exact_as_it_cools():
    scores = torch.linspace(0, 1, 101)
    errors = [abs(smooth_threshold(scores, 0.1, temperature=t) - 0.91) for t in (0.3, 0.1, 0.01)]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-4


@pytest.mark.parametrize(
    ("rows", "alpha", "expected"),
    [(19, 0.1, 18), (99, 0.1, 90), (99, 0.45, 55), (9, 0.1, 9), (8, 0.1, 8), (1, 0.1, 1)],
)
def test_a_cold_threshold_is_the_conformal_rank_capped_at_the_last(rows, alpha, expected):
    scores = torch.arange(rows, 0, -1.0)
    assert smooth_threshold(scores, alpha, temperature=0.01).item() == pytest.approx(expected)


def test_the_gradient_is_right_and_reaches_the_neighbouring_ranks():
    scores = torch.tensor([0.1, 0.5, 0.3, 0.7], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda s: smooth_threshold(s, 0.4, temperature=0.2), scores)
    smooth_threshold(scores, 0.4, temperature=0.2).backward()
    assert scores.grad.count_nonzero() == 4
    assert scores.grad.sum().item() == pytest.approx(1)  # shifting all scores shifts τ alike


def test_half_precision_scores_give_a_single_precision_threshold():
    threshold = smooth_threshold(torch.arange(19).bfloat16(), 0.1, temperature=1e-3)
    assert_close(threshold, torch.tensor(17.0))


def test_membership_is_a_sigmoid_of_the_margin():
    scores = 0.5 + 0.1 * torch.tensor([1 / 3, 1, 3]).log()
    membership = smooth_membership(scores, torch.tensor(0.5), temperature=0.1)
    assert_close(membership, torch.tensor([0.75, 0.5, 0.25]))


@pytest.mark.parametrize(("alpha", "expected"), [(0.7, 1), (0.4, 2), (0.2, 3), (0.01, 4)])
def test_soft_labels_weigh_the_scores(alpha, expected):
    scores = torch.tensor([[1.0, 4.0], [3.0, 2.0]])
    weights = torch.tensor([[0.9, 0.1], [0.5, 0.5]])  # shares up to each score: .45, .7, .95, 1
    assert weighted_threshold(scores, weights, alpha) == expected
