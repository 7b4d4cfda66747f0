"""The same problem solved by POT, on the CPU and in float64, without which it underflows."""

import warnings

import numpy as np
import ot
import torch
from torch import Tensor

from cpjdot.transport.problem import Coupling, Weights

ITERATION_LIMIT = 10_000


def solve_with_pot(cost: Tensor, a: Tensor, b: Tensor, weights: Weights) -> Coupling:
    """POT only warns when it breaks down, and returns an earlier iterate. Here the plan is NaN."""
    costs, source, target = (given.cpu().double().numpy() for given in (cost, a, b))
    # POT cannot leave a row or a column empty, so it is not shown those.
    usable = (costs != np.inf) & (source != 0)[:, None] & (target != 0)
    rows, columns = usable.any(1), usable.any(0)
    used = (slice(None), slice(None)) if rows.all() and columns.all() else np.ix_(rows, columns)
    least_cost = costs.min()
    plan, iterations, broken = np.zeros(costs.shape), 0, not least_cost > -np.inf
    if rows.any() and not broken:
        with warnings.catch_warnings(record=True) as notices, np.errstate(all="ignore"):
            warnings.simplefilter("always")
            plan[used], log = ot.sinkhorn_unbalanced(
                source[rows],
                target[columns],
                costs[used] - least_cost,  # changes only the mass, and puts off underflow
                weights.entropy,
                weights.penalty,
                method="sinkhorn_translation_invariant",
                reg_type="kl",
                numItermax=ITERATION_LIMIT,
                stopThr=1e-6,
                log=True,
            )
        plan *= np.exp(-least_cost / (2 * weights.penalty + weights.entropy))
        iterations = len(log["err"])
        broken = any("Numerical errors" in str(notice.message) for notice in notices)
    if broken:
        plan[:] = np.nan
    result = torch.from_numpy(plan).to(cost)
    converged = not broken and iterations < ITERATION_LIMIT
    report = (torch.full((), value, device=cost.device) for value in (converged, iterations))
    return Coupling(result, result.sum(), *report)
