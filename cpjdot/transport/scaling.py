"""The CPU solver: scaling vectors around a fixed kernel, in NumPy and float64.

A minibatch's iteration is bound by call overhead, of which NumPy has a fifth of torch's.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.transport.problem import LEAST_SHARE, Coupling, Weights

Array = NDArray[np.float64]

# Leaves room to multiply by a scaling and stay clear of denormal numbers.
LEAST_LOG_KERNEL = -400.0


def solve_by_scaling(cost: Tensor, a: Tensor, b: Tensor, weights: Weights) -> Coupling | None:
    """None if the problem is beyond float64's range, or has NaNs or a row that is all infinite."""
    costs = cost.numpy()
    source, target = np.asarray(a.numpy(), np.float64), np.asarray(b.numpy(), np.float64)
    with np.errstate(all="ignore"):
        least_cost = float(costs.min())
        if not math.isfinite(least_cost):
            return None
        used = None
        if np.count_nonzero(source) + np.count_nonzero(target) < sum(costs.shape):
            used = np.ix_(source != 0, target != 0)
            costs, source, target = costs[used], source[source != 0], target[target != 0]
        solution = _solve(costs, source, target, weights, least_cost) if costs.size else None
    if solution is None:
        return None
    plan, mass, converged, iterations = solution
    if used is not None:
        plan, used_plan = np.zeros(cost.shape, plan.dtype), plan
        plan[used] = used_plan
    report = np.array(mass, plan.dtype), np.array(converged), np.array(iterations)
    return Coupling(*map(torch.from_numpy, (plan, *report)))


def _solve(
    costs: NDArray[np.floating], a: Array, b: Array, weights: Weights, least_cost: float
) -> tuple[NDArray[np.floating], float, bool, int] | None:
    # Taking out each row's and column's least cost leaves a 1 in every row and column of the
    # kernel. What was taken out lowers the marginals instead, and the overall least the mass.
    kernel = costs.astype(np.float64)
    row_costs = kernel[np.arange(len(a)), kernel.argmin(1)]
    kernel -= row_costs[:, None]
    column_costs = kernel.min(0)
    kernel -= column_costs
    kernel *= -1 / weights.entropy
    np.exp(np.maximum(kernel, LEAST_LOG_KERNEL, out=kernel), out=kernel)

    steps = _steps(weights)
    both = weights.entropy + weights.penalty
    rows = _Side(kernel, np.log(a) - (row_costs - least_cost) / both, steps)
    columns = _Side(kernel.T, np.log(b) - column_costs / both, steps)

    iterations, gap, limit = 0, 1e-2, weights.iteration_limit
    while True:
        more = min(weights.iterations_to_close(gap), limit - iterations)
        for _ in range(more):
            rows.rescale(columns.scaling)
            columns.rescale(rows.scaling)
        iterations += more
        row_gap, mass, row_goal = rows.measure(columns.scaling)
        column_gap, _, column_goal = columns.measure(rows.scaling)
        gap = row_gap + column_gap
        if not math.isfinite(gap):
            return None
        if gap <= weights.gap_tolerance or iterations == limit:
            break

    most_from_floor = math.exp(LEAST_LOG_KERNEL) * rows.largest() * columns.largest()
    if not most_from_floor < LEAST_SHARE * mass:
        return None
    shortfall = np.log(row_goal / mass) + np.log(column_goal / mass)
    factor = np.exp((shortfall - least_cost / weights.penalty) / (2 + weights.softness))
    mass *= factor
    kernel *= columns.scaling
    kernel *= (factor * rows.scaling)[:, None]
    kernel *= kernel >= max(LEAST_SHARE * mass, float(np.finfo(costs.dtype).tiny))
    return kernel.astype(costs.dtype, copy=False), mass, gap <= weights.gap_tolerance, iterations


def _steps(weights: Weights) -> Array:
    """All that an iteration needs is linear in the logarithms that a `_Side` keeps."""
    damping, overshoot = weights.damping, weights.overshoot
    return np.array(
        [
            # log marginal, log sum, log scaling, 1
            [1 + overshoot, -(1 + overshoot) * damping, -overshoot, 0],  # over-relaxed scaling
            [1, -damping, 0, weights.largest_overshoot],  # the most that it may be
            [0, 0.5, 0.5, 0],  # √mass
            [0.5 / damping, 0, -0.5 * weights.softness, 0],  # √goal
        ]
    )


class _Side:
    """The rows, or the columns, of the plan diag(row scaling) · kernel · diag(column scaling)."""

    def __init__(self, kernel: Array, log_marginal: Array, steps: Array) -> None:
        self.kernel = kernel
        self.to_candidates, self.to_roots = steps[:2], steps[2:]
        self.logs = np.empty((4, len(kernel)))
        self.logs[::2], self.logs[3] = log_marginal, 1
        self.log_sum, self.log_scaling = self.logs[1], self.logs[2]
        self.candidates = np.empty((2, len(kernel)))
        self.relaxed, self.ceiling = self.candidates[0], self.candidates[1]
        self.scaling = np.exp(log_marginal)

    def rescale(self, other_scaling: Array) -> None:
        np.log(self.kernel.dot(other_scaling), self.log_sum)
        self.to_candidates.dot(self.logs, self.candidates)
        np.exp(np.minimum(self.relaxed, self.ceiling, out=self.log_scaling), self.scaling)

    def measure(self, other_scaling: Array) -> tuple[float, float, float]:
        """Σ (√share − √goal share)², the total mass, and the total goal."""
        np.log(self.kernel.dot(other_scaling), self.log_sum)
        roots = np.exp(self.to_roots.dot(self.logs))
        totals = roots.dot(roots.T)
        mass, goal = totals[0, 0], totals[1, 1]
        return 2 - 2 * totals[0, 1] / math.sqrt(mass) / math.sqrt(goal), mass, goal

    def largest(self) -> float:
        return self.scaling[self.scaling.argmax()]
