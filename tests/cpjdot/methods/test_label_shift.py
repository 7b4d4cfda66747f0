import pytest
import torch
from torch.testing import assert_close

from cpjdot.methods.label_shift import class_marginal, estimate_prior, imbalance, shot_prior


def test_a_class_without_shots_keeps_a_small_share():
    assert_close(shot_prior(torch.tensor([0, 0, 2, 2]), 3), torch.tensor([2, 0.1, 2]) / 4.1)


def test_the_prior_is_the_mean_posterior_under_the_starting_prior():
    logits = torch.tensor([[0.5, 0.5], [0.75, 0.25]]).log()
    # Posteriors under (1/4, 3/4) are (1/4, 3/4) and (1/2, 1/2).
    assert_close(estimate_prior(logits, torch.tensor([0.25, 0.75])), torch.tensor([0.375, 0.625]))


def test_imbalance_is_the_typical_relative_error_of_a_class_share():
    probabilities = torch.tensor([[1.0, 0.0], [0.6, 0.4]])
    assert imbalance(probabilities, torch.tensor([0.5, 0.5])).item() == pytest.approx(0.6)


def test_the_marginal_shares_each_class_among_its_rows():
    marginal = class_marginal(torch.tensor([0, 2, 0]), torch.tensor([0.6, 0.2, 0.2]))
    assert_close(marginal, torch.tensor([0.375, 0.25, 0.375]))
