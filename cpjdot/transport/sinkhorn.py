"""Unbalanced entropic transport between two minibatches."""

from typing import Literal

import torch
from torch import Tensor

from cpjdot.transport import fused
from cpjdot.transport.log_domain import solve_in_log_domain
from cpjdot.transport.problem import Coupling, Weights
from cpjdot.transport.scaling import solve_by_scaling

__all__ = ["Coupling", "solve"]


def solve(
    cost: Tensor,
    *,
    entropy_weight: float,
    marginal_penalty: float,
    source_marginal: Tensor | None = None,
    target_marginal: Tensor | None = None,
    solver: Literal["native", "pot"] = "native",
) -> Coupling:
    """Find the plan γ that minimises ⟨γ, C⟩ + ε KL(γ ‖ abᵀ) + ρ KL(γ1 ‖ a) + ρ KL(γᵀ1 ‖ b).

    Parameters
    ----------
    cost : Tensor [n, m]
        C. An infinite cost moves nothing, and a NaN gives a NaN plan.
    entropy_weight : float
        ε, above 0. A larger one gives a smoother plan.
    marginal_penalty : float
        ρ, above 0. A larger one keeps the plan's sums closer to the marginals.
    source_marginal, target_marginal : Tensor [n] and Tensor [m], optional
        a and b, uniform by default. A zero moves nothing.
    solver : {"native", "pot"}, default="native"
        This package's solver, or that of the POT library.

    Returns
    -------
    Coupling
        The `plan` [n, m], its `mass`, whether it `converged`, and the `iterations`. The plan is in
        float32 or better, carries no gradient and is not renormalised: high costs move little
        mass. Once converged, it is within 1e-4 of the optimum in relative L1.

    Raises
    ------
    ValueError
        If a shape, a weight or the solver's name is wrong.

    Examples
    --------
    >>> cost = torch.tensor([[1.0, 0.0], [0.0, 1.0]])
    >>> coupling = solve(cost, entropy_weight=0.05, marginal_penalty=1.0)
    >>> coupling.plan.argmax(1).tolist(), bool(coupling.converged)
    ([1, 0], True)
    """
    weights = Weights(entropy_weight, marginal_penalty)
    if cost.ndim != 2 or not cost.numel():
        raise ValueError(f"cost must be a matrix with entries, not of shape {list(cost.shape)}.")
    cost = cost.detach()
    if cost.dtype != torch.float64:
        cost = cost.float()
    n, m = cost.shape
    a = _marginal("source_marginal", source_marginal, n, cost)
    b = _marginal("target_marginal", target_marginal, m, cost)

    if solver == "pot":
        from cpjdot.transport.pot import solve_with_pot  # POT takes seconds to import

        return solve_with_pot(cost, a, b, weights)
    if solver != "native":
        raise ValueError(f"solver must be 'native' or 'pot', not {solver!r}.")
    if cost.is_cpu:
        return solve_by_scaling(cost, a, b, weights) or _solve_in_float64(cost, a, b, weights)
    fits = cost.is_cuda and cost.dtype == torch.float32 and max(n, m) <= fused.LARGEST_SIDE
    if fits and fused.passes_self_check(cost.device, n, m):
        return fused.solve_fused(cost, a, b, weights)
    return solve_in_log_domain(cost, a, b, weights)


def _marginal(name: str, given: Tensor | None, size: int, cost: Tensor) -> Tensor:
    if given is None:
        return cost.new_full((size,), 1 / size)
    if given.shape != (size,):
        raise ValueError(f"{name} must have shape [{size}] for this cost, not {list(given.shape)}.")
    return given.detach().to(cost)


def _solve_in_float64(cost: Tensor, a: Tensor, b: Tensor, weights: Weights) -> Coupling:
    plan, mass, converged, iterations = solve_in_log_domain(cost.double(), a, b, weights)
    return Coupling(plan.to(cost.dtype), mass.to(cost.dtype), converged, iterations)
