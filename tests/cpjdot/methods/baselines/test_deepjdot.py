import math
from dataclasses import replace

import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.testing import assert_close

from cpjdot.methods.baselines.deepjdot import exact_coupling, joint_cost
from tests.cpjdot.methods.stepping import (
    batches_at,
    gradients,
    logits_of,
    losses_at,
    prepared,
)
from tests.synthetic import blob_task


def test_joint_cost_by_hand():
    cost = joint_cost(
        torch.tensor([[0.0, 0.0], [3.0, 0.0]]),
        torch.tensor([[0.0, 4.0]]),
        torch.tensor([1, 0]),
        logits_of([0.8, 0.2]),
        distance_weight=0.1,
        label_weight=2.0,
    )
    assert_close(cost, torch.tensor([[1.6 - 2 * math.log(0.2)], [2.5 - 2 * math.log(0.8)]]))


@pytest.mark.parametrize("scale", [1e-4, 1.0])
def test_the_exact_plan_is_the_cheapest_permutation(scale):
    torch.manual_seed(0)
    cost = scale * torch.rand(65, 65)
    permutation = torch.eye(65)[linear_sum_assignment(cost)[1]]
    assert_close(exact_coupling(cost), permutation / 65)


def test_gradient_flows_through_the_cost_and_not_the_plan():
    weights = {"distance_weight": 0.01, "label_weight": 0.5}
    method, _ = prepared("jumbot", head="linear", **weights)
    network, batches = method.network, batches_at(method, 0)
    source, pool = batches["source"], batches["pool"].inputs
    embeddings = network.embed(source.inputs), network.embed(pool)
    cost = joint_cost(*embeddings, source.labels, network(pool), **weights)
    expected = (method.coupling(cost.detach()).detach() * cost).sum()
    loss = losses_at(method, 0, batches)["transport"]
    assert_close(gradients(loss, network), gradients(expected, network))


@pytest.mark.parametrize("name", ["deepjdot", "jumbot"])
def test_shots_are_used_unless_turned_off(name):
    assert set(losses_at(prepared(name)[0], 0)) == {"source", "shots", "transport"}
    task = blob_task()
    task = replace(task, labeled=task.labeled.take(slice(0)))
    assert set(losses_at(prepared(name, task, use_shots=False)[0], 0)) == {"source", "transport"}


def test_under_the_cosine_head_shrinking_the_embeddings_gains_nothing():
    method, _ = prepared("deepjdot", head="cosine", distance_weight=1)
    before = losses_at(method, 0)["transport"]
    for parameter in method.network.hidden.parameters():
        parameter.data /= 8
    assert_close(losses_at(method, 0)["transport"], before)
