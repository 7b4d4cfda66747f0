"""The coupling. The step is DeepJDOT's, and is transcribed with it."""

import math

import pytest
import torch
from torch.testing import assert_close

from cpjdot.methods.baselines.jumbot import unbalanced_coupling
from tests.cpjdot.methods.baselines.formulas import unbalanced_plan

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
    plan = unbalanced_coupling(
        cost, entropy_weight=entropy_weight, marginal_penalty=marginal_penalty
    )
    assert_close(
        plan, unbalanced_plan(cost, entropy_weight, marginal_penalty), rtol=1e-3, atol=1e-5
    )
