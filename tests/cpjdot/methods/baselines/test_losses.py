import math

import pytest
import torch

from cpjdot.methods.baselines import losses


def test_gradient_reversal_changes_only_the_sign_of_the_gradient():
    values = torch.tensor([0.1, -3e7, 0.0], requires_grad=True)
    reversed_values = losses.reverse_gradient(values)
    assert torch.equal(reversed_values, values)
    reversed_values.backward(torch.tensor([1.0, 2.0, 3.0]))
    assert values.grad.tolist() == [-1, -2, -3]


def test_selected_mean_divides_by_the_selection_and_is_zero_without_one():
    values = torch.tensor([1.0, 2.0, 6.0])
    assert losses.selected_mean(values, torch.tensor([False, True, True])) == 4
    assert losses.selected_mean(values, torch.zeros(3, dtype=torch.bool)) == 0


def test_entropy_is_exact_from_uniform_to_saturated_rows():
    logits = torch.tensor([[0.0, 0.0], [500.0, -500.0]], requires_grad=True)
    entropies = losses.entropies(logits)
    assert entropies.tolist() == pytest.approx([math.log(2), 0])
    assert torch.autograd.grad(entropies.sum(), logits)[0].isfinite().all()


def test_pair_losses_stay_finite_when_agreement_rounds_above_one():
    certain = torch.tensor([[1 + 2e-7, 0.0]])
    assert losses.pair_losses(certain, certain, torch.tensor([[False]])).isfinite().all()


def test_mixing_shares_follow_the_beta_law():
    torch.manual_seed(0)
    shares = torch.tensor([losses.mixing_share(2.0) for _ in range(1000)])
    assert shares.mean() == pytest.approx(1 / 2, abs=0.03)
    assert shares.var() == pytest.approx(1 / 20, abs=0.008)
