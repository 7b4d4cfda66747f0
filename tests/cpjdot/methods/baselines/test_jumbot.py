import math

import pytest
import torch
from torch.testing import assert_close

from cpjdot.methods.baselines.jumbot import unbalanced_coupling

PUBLISHED = {"entropy_weight": 0.01, "marginal_penalty": 0.5}


def test_one_pair_has_a_closed_form():
    plan = unbalanced_coupling(torch.tensor([[0.7]]), **PUBLISHED)
    assert plan.item() == pytest.approx(math.exp(-0.7 / 1.01), rel=1e-4)


@pytest.mark.parametrize(("entropy_weight", "marginal_penalty"), [(1.0, 1.0), (0.01, 0.5)])
def test_the_plan_is_the_fixed_point_of_the_plain_entropy_iteration(
    entropy_weight, marginal_penalty
):
    torch.manual_seed(0)
    cost = torch.rand(6, 9, dtype=torch.float64)
    kernel, v = (-cost / entropy_weight).exp(), torch.ones(9, dtype=torch.float64)
    exponent = marginal_penalty / (marginal_penalty + entropy_weight)
    for _ in range(1000):
        u = (1 / 6 / (kernel @ v)) ** exponent
        v = (1 / 9 / (kernel.T @ u)) ** exponent
    plan = unbalanced_coupling(
        cost, entropy_weight=entropy_weight, marginal_penalty=marginal_penalty
    )
    assert_close(plan, u[:, None] * kernel * v, rtol=1e-3, atol=1e-5)


def test_marginals_become_uniform_as_the_penalty_grows():
    torch.manual_seed(0)
    cost = torch.rand(8, 8)

    def deviation(penalty):
        plan = unbalanced_coupling(cost, entropy_weight=0.1, marginal_penalty=penalty)
        return (torch.cat([plan.sum(0), plan.sum(1)]) * 8 - 1).abs().max()

    assert deviation(0.5) > deviation(5) > deviation(500)
    assert deviation(500) < 0.005


def test_a_far_outlier_gets_almost_no_mass():
    torch.manual_seed(0)
    cost = 0.1 * torch.rand(8, 8)
    cost[:, 0] += 10
    received = unbalanced_coupling(cost, **PUBLISHED).sum(0)
    assert received[0] < 1e-6
    assert received[1:].min() > 0.1
