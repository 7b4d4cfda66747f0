"""The published step, against hand-worked values and a plain transcription of its formulas."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import ot
import pytest
import torch
from torch.nn import functional as F

from cpjdot.errors import InputError
from cpjdot.methods.cpjdot import Outputs
from tests.cpjdot.methods.stepping import batches_at, losses_at, prepared
from tests.cpjdot.methods.transcribed import assert_follows
from tests.synthetic import blob_task

TWO_GROUPS = np.array([[0, 0, 1, 1], [0, 0, 1, 1], [1, 1, 0, 0], [1, 1, 0, 0]], dtype=bool)


def one_pair(**options):
    """One source sample of class 0, and one pool sample with membership (¾, ½, ¼, ¼)."""
    task = replace(blob_task(), conflicts=TWO_GROUPS)
    method, _ = prepared("cpjdot", task, lambda_cls=2, lambda_c=0.1, **options)
    source = Outputs(torch.zeros(1, 2), torch.zeros(1, 4), torch.tensor([0]))
    pool = Outputs(torch.ones(1, 2), torch.zeros(1, 4), torch.tensor([-1]))
    scores = torch.tensor([[1 / 3, 1, 3, 3]]).log()
    update = method.conformal_risk(source, pool, scores, torch.tensor(0.0))
    return {name: value.item() for name, value in (update.losses | update.readings).items()}


def test_each_term_for_one_pair():
    # The only walk is certain, so C = 0, and a lone cost c moves the mass exp(−c / (ε + 2ρ)).
    mass = math.exp(-2 * 0.25 / 1.02)
    expected = {"alignment": 0, "classification": 2 * 0.25 * mass, "size": 0.1 * 1.75}
    assert one_pair() == pytest.approx(expected | {"mass": mass, "threshold": 0, "converged": 1})


def test_the_euclidean_cost_counts_in_medians():
    values = one_pair(cost="euclidean", lambda_a=0.1, kernel_scale=0.5)
    assert values["alignment"] == pytest.approx(0.2 * math.exp(-0.7 / 1.02))


def test_the_control_loss_weighs_misses_and_conflicts_and_leaves_the_coupling():
    values = one_pair(lambda_conflict=3, lambda_ctrl=5)
    mass = math.exp(-0.5 / 1.02)
    assert values["classification"] == pytest.approx(5 * 0.25 * mass)
    assert values["conflict"] == pytest.approx(5 * 3 * 0.5 * mass)


def test_control_without_conflicts_is_refused():
    with pytest.raises(InputError, match="class_groups"):
        prepared("cpjdot", lambda_conflict=1)


def transcription(
    method, batches, step, lambda_a, lambda_cls, lambda_conflict=0, lambda_ctrl=None, lambda_shots=0
):
    network, source, shots, pool = method.network, *batches.values()

    def walk(start, end, allowed=1):
        squared = (start[:, None] - end).square().sum(2)
        return F.normalize((-squared / squared.median()).exp() * allowed, p=1, dim=1)

    shot_scores = 1 - network(shots.inputs).softmax(1)[range(12), shots.labels]
    threshold = shot_scores.max()  # rank ⌈13 · 0.9⌉ = 12 of 12
    zs, zu = network.embed(source.inputs), network.embed(pool.inputs)
    same_class = source.labels[:, None] == source.labels
    geometry = -(walk(zs, zs, same_class) @ walk(zs, zu) @ walk(zu, zu)).log()
    scores = 1 - network(pool.inputs).softmax(1)
    miss = torch.sigmoid(scores[:, source.labels].T - threshold)
    cost, uniform = (lambda_a * geometry + lambda_cls * miss).detach().double().numpy(), [1 / 8] * 8
    plan = ot.sinkhorn_unbalanced(uniform, uniform, cost, 0.02, 0.5, reg_type="kl", stopThr=1e-12)
    plan = torch.from_numpy(plan).float()
    terms = {
        "source": F.cross_entropy(network(source.inputs), source.labels),
        "alignment": lambda_a * (plan * geometry).sum(),
        "classification": (lambda_ctrl or lambda_cls) * (plan * miss).sum(),
        "size": 0.01 * torch.sigmoid(threshold - scores).sum(1).mean(),
    }
    if lambda_shots:
        own = network(shots.inputs).softmax(1)[range(12), shots.labels]
        terms["shots"] = -lambda_shots * own.log().mean()
    if lambda_conflict:
        inside = torch.sigmoid(threshold - scores)
        clash = torch.stack([inside[:, TWO_GROUPS[label]].sum(1) for label in source.labels])
        terms["conflict"] = lambda_ctrl * lambda_conflict * (plan * clash).sum()
    yield terms


@pytest.mark.parametrize("solver", ["native", "pot"])
@pytest.mark.parametrize(
    "weights",
    [
        {"lambda_a": 0.01, "lambda_cls": 2},
        {"lambda_a": 1, "lambda_cls": 1, "lambda_shots": 0.7},
        {"lambda_a": 0.1, "lambda_cls": 1, "lambda_conflict": 0.3, "lambda_ctrl": 2},
    ],
)
def test_the_step_follows_the_formulas(weights, solver):
    task = replace(blob_task(), conflicts=TWO_GROUPS)
    run = prepared("cpjdot", task, solver=solver, sort_temperature=1e-5, **weights)
    assert_follows(*run, partial(transcription, **weights), range(2))


def test_the_shots_enter_through_the_threshold_alone():
    method, _ = prepared("cpjdot")
    batches = batches_at(method, 0)
    shots = batches["labeled"].inputs.requires_grad_()
    reached = {
        name
        for name, loss in losses_at(method, 0, batches).items()
        if torch.autograd.grad(loss, shots, retain_graph=True)[0].any()
    }
    assert reached == {"classification", "size"}
