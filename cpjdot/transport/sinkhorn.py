"""Unbalanced entropic transport."""

import math
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Coupling(NamedTuple):
    plan: Tensor
    mass: Tensor
    converged: Tensor
    iterations: Tensor


def solve(
    cost: Tensor,
    *,
    entropy_weight: float,
    marginal_penalty: float,
    source_marginal: Tensor | None = None,
    target_marginal: Tensor | None = None,
    solver: Literal["native", "pot"] = "native",
) -> Coupling:
    """The plan γ that minimises ⟨γ, C⟩ + ε KL(γ ‖ abᵀ) + ρ KL(γ1 ‖ a) + ρ KL(γᵀ1 ‖ b)."""
    c = cost.detach().double().cpu().numpy()
    a, b = (
        np.full(size, 1 / size) if given is None else given.detach().double().cpu().numpy()
        for given, size in zip((source_marginal, target_marginal), c.shape, strict=True)
    )
    total = entropy_weight + marginal_penalty
    power = marginal_penalty / total
    with np.errstate(all="ignore"):
        rows = c.min(1)
        c = c - rows[:, None]
        columns = c.min(0)
        kernel = np.exp(np.maximum((columns - c) / entropy_weight, -300))
        p, q = a * np.exp(-rows / total), b * np.exp(-columns / total)
        y = q
        for iterations in range(8, 1001, 8):  # noqa: B007
            for _ in range(8):
                previous = y
                x = p * kernel.dot(y) ** -power
                y = q * x.dot(kernel) ** -power
            change = (y / previous)[q > 0]
            error = change.max() / change.min() - 1
            if not error > 1e-4:
                break
        plan = x[:, None] * kernel * y
        plan *= change.mean() ** (-power / (1 + power))
        plan[plan < 1e-14 * plan.sum()] = 0
    result = torch.from_numpy(plan).to(cost.device, torch.promote_types(cost.dtype, torch.float32))
    done = math.isfinite(error) and bool(error <= 1e-4)
    return Coupling(result, result.sum(), torch.tensor(done, device=cost.device), result.new_tensor(iterations))
