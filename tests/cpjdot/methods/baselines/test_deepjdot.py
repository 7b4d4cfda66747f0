import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.testing import assert_close

from cpjdot.methods.baselines.deepjdot import exact_coupling
from tests.cpjdot.methods.baselines.formulas import ce, p, supervised, unbalanced_plan
from tests.cpjdot.methods.stepping import (
    prepared,
)
from tests.cpjdot.methods.transcribed import assert_follows
from tests.synthetic import blob_task


def cheapest_permutation(cost):
    return torch.eye(len(cost))[linear_sum_assignment(cost.detach())[1]] / len(cost)


@pytest.mark.parametrize(("head", "use_shots"), [("linear", False), ("cosine", True)])
@pytest.mark.parametrize(
    ("name", "options", "couple"),
    [
        ("deepjdot", {}, cheapest_permutation),
        (
            "jumbot",
            {"entropy_weight": 0.05, "marginal_penalty": 0.8},
            lambda cost: unbalanced_plan(cost, 0.05, 0.8),
        ),
    ],
)
def test_the_step_follows_the_formulas(name, options, couple, head, use_shots):
    def transcription(method, batches, step):
        network, source, pool = method.network, batches["source"], batches["pool"].inputs
        zs, zu = network.embed(source.inputs), network.embed(pool)
        if head == "cosine":
            zs, zu = (16**0.5 * z / z.norm(dim=1, keepdim=True) for z in (zs, zu))
        distances = (zs[:, None] - zu).square().sum(2)
        cost = 0.02 * distances - 0.3 * p(network, pool)[:, source.labels].T.log()
        terms = {"source": ce(p(network, source.inputs), source.labels).mean()}
        if use_shots:
            terms = supervised(network, batches)
        yield terms | {"transport": (couple(cost) * cost).sum()}

    task = blob_task(shots=3 * use_shots)
    weights = {"distance_weight": 0.02, "label_weight": 0.3}
    run = prepared(name, task, head=head, use_shots=use_shots, **weights, **options)
    assert_follows(*run, transcription, range(2))


@pytest.mark.parametrize("scale", [1e-4, 1.0])
def test_the_exact_plan_is_the_cheapest_permutation(scale):
    torch.manual_seed(0)
    cost = scale * torch.rand(65, 65)
    assert_close(exact_coupling(cost), cheapest_permutation(cost))
