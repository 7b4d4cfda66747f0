"""The iteration of `log_domain` as one Triton program, with the whole plan in registers.

Triton is optional, so only `fused` imports this, and only when it is first needed.
"""

import math

import triton
import triton.language as tl

from cpjdot.transport.problem import LEAST_SHARE

LOG_LEAST_SHARE = tl.constexpr(math.log(LEAST_SHARE))
INFINITY = tl.constexpr(math.inf)
CHECK_EVERY = tl.constexpr(4)


@triton.jit
def _logsumexp(values: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    largest = tl.max(values, axis)
    largest = tl.where(largest == -INFINITY, 0.0, largest)
    return largest + tl.log(tl.sum(tl.exp(values - tl.expand_dims(largest, axis)), axis))


@triton.jit
def _step(
    log_masses: tl.tensor,
    goals: tl.tensor,
    damping: tl.tensor,
    overshoot: tl.tensor,
    largest_overshoot: tl.tensor,
) -> tl.tensor:
    exact = tl.where(log_masses == -INFINITY, 0.0, damping * (goals - log_masses))
    return exact + tl.minimum(overshoot * exact, largest_overshoot)


@triton.jit
def _root_shares(logs: tl.tensor) -> tl.tensor:
    masses = tl.exp(logs - tl.max(logs, 0))
    return tl.sqrt(masses / tl.sum(masses, 0))


@triton.jit
def _gap(log_masses: tl.tensor, goals: tl.tensor) -> tl.tensor:
    difference = _root_shares(log_masses) - _root_shares(goals)
    return tl.sum(difference * difference, 0)


@triton.jit
def _log_total(logs: tl.tensor) -> tl.tensor:
    largest = tl.max(logs, 0)
    return largest + tl.log(tl.sum(tl.exp(logs - largest), 0))


@triton.jit
def sinkhorn_kernel(
    cost_pointer: tl.tensor,
    a_pointer: tl.tensor,
    b_pointer: tl.tensor,
    plan_pointer: tl.tensor,
    mass_pointer: tl.tensor,
    converged_pointer: tl.tensor,
    iterations_pointer: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    iteration_limit: tl.tensor,
    entropy_weight: tl.tensor,
    marginal_penalty: tl.tensor,
    overshoot: tl.tensor,
    largest_overshoot: tl.tensor,
    gap_tolerance: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    softness = entropy_weight / marginal_penalty
    damping = 1 / (1 + softness)

    # The padding up to a power of two is rows and columns without mass.
    rows, columns = tl.arange(0, ROWS), tl.arange(0, COLUMNS)
    entries = rows[:, None] * m + columns[None, :]
    inside = (rows[:, None] < n) & (columns[None, :] < m)
    cost = tl.load(cost_pointer + entries, inside, INFINITY)
    log_a = tl.log(tl.load(a_pointer + rows, rows < n, 0.0))
    log_b = tl.log(tl.load(b_pointer + columns, columns < m, 0.0))

    row_costs = tl.min(cost, 1)
    least_cost = tl.min(row_costs, 0)
    row_costs = tl.where(row_costs == INFINITY, 0.0, row_costs)
    log_plan = (row_costs[:, None] - cost) / entropy_weight + log_a[:, None] + log_b[None, :]
    row_masses, column_masses = _logsumexp(log_plan, 1), _logsumexp(log_plan, 0)
    row_goals = log_a - (row_costs - least_cost) / marginal_penalty
    row_goals = tl.where(row_masses == -INFINITY, -INFINITY, row_goals)
    column_goals = tl.where(column_masses == -INFINITY, -INFINITY, log_b)
    nothing_moves = tl.sum((row_masses != -INFINITY).to(tl.int32), 0) == 0

    iterations = 0
    gap = 4.0
    while (gap > gap_tolerance) & (iterations < iteration_limit):
        for _ in range(CHECK_EVERY):
            row_steps = _step(row_masses, row_goals, damping, overshoot, largest_overshoot)
            log_plan += row_steps[:, None]
            row_goals -= softness * row_steps
            column_masses = _logsumexp(log_plan, 0)
            column_steps = _step(column_masses, column_goals, damping, overshoot, largest_overshoot)
            log_plan += column_steps[None, :]
            column_goals -= softness * column_steps
            column_masses += column_steps
            row_masses = _logsumexp(log_plan, 1)
        iterations += CHECK_EVERY
        gap = _gap(row_masses, row_goals) + _gap(column_masses, column_goals)

    log_mass = _log_total(row_masses)
    shortfall = _log_total(row_goals) + _log_total(column_goals) - 2 * log_mass
    log_factor = (shortfall - least_cost / marginal_penalty) / (2 + softness)
    negligible = (log_plan < log_mass + LOG_LEAST_SHARE) | nothing_moves
    plan = tl.where(negligible, 0.0, tl.exp(log_plan + log_factor))
    tl.store(plan_pointer + entries, plan, inside)
    tl.store(mass_pointer, tl.sum(tl.sum(plan, 1), 0))
    tl.store(converged_pointer, (gap <= gap_tolerance) | nothing_moves)
    tl.store(iterations_pointer, iterations)
