"""Transport problems, easy and awkward, with an independent reference for each."""

import math
from typing import NamedTuple

import numpy as np
import ot
import torch

from cpjdot.transport.costs import got_cost
from cpjdot.transport.problem import Weights


class Problem(NamedTuple):
    cost: torch.Tensor
    a: torch.Tensor
    b: torch.Tensor
    weights: Weights


def problem(cost, a=None, b=None, entropy=0.02, penalty=0.5):
    uniform_a, uniform_b = (torch.full((size,), 1 / size) for size in cost.shape)
    a, b = uniform_a if a is None else a, uniform_b if b is None else b
    return Problem(cost, a, b, Weights(entropy, penalty))


def _problems():
    generator = torch.Generator().manual_seed(0)

    def rand(*shape):
        return torch.rand(shape, generator=generator)

    labels, pool_labels = torch.arange(65) % 7, (7 * rand(65) ** 3).long()
    centres = rand(7, 32)
    source, pool = centres[labels] + rand(65, 32), centres[pool_labels] + rand(65, 32)
    miss = 0.1 * rand(65, 65) + 0.8 * (labels[:, None] != pool_labels)
    got, sharp_got = (got_cost(source, pool, labels, kernel_scale=scale) for scale in (1, 0.05))
    patchy = rand(12, 20).masked_fill(rand(12, 20) < 0.3, math.inf)
    walled = rand(12, 20)
    walled[3] = walled[:, 5] = math.inf
    a, b = rand(12) * (torch.arange(12) % 4 > 0), rand(20) * (torch.arange(20) != 7)
    return {
        "office weights": problem(0.01 * got + 2 * miss),
        "skin weights": problem(got + miss),
        "sharp kernel": problem(sharp_got + miss),
        "uneven marginals": problem(rand(12, 20), 3 * rand(12), rand(20) ** 4),
        "zero marginals": problem(rand(12, 20), a, b),
        "infinite entries": problem(patchy),
        "infinite row and column": problem(walled, a, b),
        "negative costs": problem(rand(20, 12) - 2),
        "one row": problem(rand(1, 5)),
        "soft marginals": problem(rand(12, 20), entropy=1, penalty=0.1),
        "firm marginals": problem(rand(12, 20), entropy=0.01, penalty=2),
    }


PROBLEMS = _problems()


def reference_plan(problem):
    """POT's plain solver in float64, run far past the accuracy that is asked of ours."""
    cost, a, b = (part.double().numpy() for part in problem[:3])
    rows, columns = (a > 0) & np.isfinite(cost).any(1), (b > 0) & np.isfinite(cost).any(0)
    plan = np.zeros(cost.shape)
    plan[np.ix_(rows, columns)] = ot.sinkhorn_unbalanced(
        a[rows],
        b[columns],
        cost[np.ix_(rows, columns)],
        problem.weights.entropy,
        problem.weights.penalty,
        reg_type="kl",
        numItermax=2000,
        stopThr=0,
    )
    return torch.from_numpy(plan)


def assert_solves(coupling, problem):
    plan, expected = coupling.plan.cpu(), reference_plan(problem)
    assert coupling.converged
    assert (plan - expected).abs().sum() < 1e-4 * expected.sum()
    assert math.isclose(coupling.mass, expected.sum(), rel_tol=1e-4)
    assert not plan[expected == 0].any()
