"""The torch solver: for any device and any range of costs.

It keeps the logarithm of the plan itself. Entries that matter stay near zero there, so float32
loses far less than it would in adding potentials to costs that are hundreds of times ε.
"""

import math

import torch
from torch import Tensor

from cpjdot.transport.problem import LEAST_SHARE, Coupling, Weights

CHECK_EVERY = 8


def solve_in_log_domain(cost: Tensor, a: Tensor, b: Tensor, weights: Weights) -> Coupling:
    """On the CPU it stops once converged. Elsewhere, looking would mean waiting for the device,
    so it runs a fixed number of iterations and reports whether they were enough."""
    log_a, log_b = a.to(cost.dtype).log()[:, None], b.to(cost.dtype).log()[None]
    row_costs = cost.amin(1, keepdim=True).nan_to_num(posinf=0)
    log_plan = (row_costs - cost).div_(weights.entropy).add_(log_a).add_(log_b)
    # Indexed by the dimension that is summed over. Empty rows and columns have no goal to meet.
    empty = [log_plan.amax(dim, keepdim=True) == -math.inf for dim in (0, 1)]
    goals = [log_b, log_a - (row_costs - row_costs.min()) / weights.penalty]
    goals = [goal.masked_fill(mask, -math.inf) for goal, mask in zip(goals, empty, strict=True)]

    limit = weights.iteration_limit if cost.is_cpu else weights.iteration_budget
    for iterations in range(1, limit + 1):
        for dim in (1, 0):
            distance = (goals[dim] - log_plan.logsumexp(dim, True)).masked_fill_(empty[dim], 0)
            exact = distance.mul_(weights.damping)
            step = (exact * weights.overshoot).clamp_max_(weights.largest_overshoot).add_(exact)
            log_plan += step
            goals[dim].sub_(step, alpha=weights.softness)
        looks = cost.is_cpu and iterations % CHECK_EVERY == 0
        if looks and not _gap(log_plan, goals) > weights.gap_tolerance:
            break

    nothing_moves = empty[0].all()
    log_mass, column_goal, row_goal = (part.logsumexp((0, 1)) for part in (log_plan, *goals))
    shortfall = row_goal + column_goal - 2 * log_mass - row_costs.min() / weights.penalty
    log_factor = (shortfall / (2 + weights.softness)).masked_fill_(nothing_moves, 0)
    converged = (_gap(log_plan, goals) <= weights.gap_tolerance) | nothing_moves
    log_plan.masked_fill_(log_plan < log_mass + math.log(LEAST_SHARE), -math.inf)
    plan = log_plan.add_(log_factor).exp_()
    return Coupling(plan, plan.sum(), converged, torch.full((), iterations, device=cost.device))


def _gap(log_plan: Tensor, goals: list[Tensor]) -> Tensor:
    """Σ (√share − √goal share)² over columns and rows."""
    shares = torch.cat([log_plan.logsumexp(dim).softmax(0) for dim in (0, 1)])
    goal_shares = torch.cat([goal.flatten().softmax(0) for goal in goals])
    return (shares.sqrt() - goal_shares.sqrt()).square().sum()
