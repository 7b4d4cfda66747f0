import math

import ot
import pytest
import torch

from cpjdot.conformal.smooth import smooth_threshold
from cpjdot.transport.costs import got_cost
from cpjdot.transport.log_domain import solve_in_log_domain
from cpjdot.transport.problem import Weights
from cpjdot.transport.scaling import solve_by_scaling
from cpjdot.transport.sinkhorn import solve
from tests.cpjdot.transport.problems import PROBLEMS, assert_solves, problem

PUBLISHED = {"entropy_weight": 0.02, "marginal_penalty": 0.5}


def by_name(solver):
    return lambda cost, a, b, weights: solve(
        cost,
        entropy_weight=weights.entropy,
        marginal_penalty=weights.penalty,
        source_marginal=a,
        target_marginal=b,
        solver=solver,
    )


SOLVERS = {"native": by_name("native"), "log domain": solve_in_log_domain, "pot": by_name("pot")}
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


@every_solver
@pytest.mark.parametrize("name", PROBLEMS)
def test_plans_agree_with_pot_in_float64(solver, name):
    coupling = solver(*PROBLEMS[name])
    assert coupling.plan.dtype == torch.float32
    assert_solves(coupling, PROBLEMS[name])


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "infinite row and column"])
def test_ordinary_problems_take_the_fast_path_and_fit_the_gpu_budget(name):
    coupling = solve_by_scaling(*PROBLEMS[name])
    assert 0 < coupling.iterations <= PROBLEMS[name].weights.iteration_budget


@every_solver
def test_a_high_constant_cost_moves_a_little_mass_rather_than_none(solver):
    # For a constant cost c the plan is uniform, with mass exp(−c / (2ρ + ε)).
    coupling = solver(*problem(torch.full((65, 65), 4.7)))
    assert coupling.mass == pytest.approx(0.00997, abs=5e-6)
    torch.testing.assert_close(coupling.plan * 65**2, torch.full((65, 65), math.exp(-4.7 / 1.02)))


def test_pot_itself_fails_in_float32_at_the_skin_weights():
    cost, a, b, _ = PROBLEMS["skin weights"]
    with pytest.warns(UserWarning, match="Numerical errors at iteration 0"):
        assert ot.sinkhorn_unbalanced(a, b, cost, 0.02, 0.5).sum() == 0
    assert solve(cost, **PUBLISHED).mass > 0.005


@every_solver
def test_the_entropy_is_relative_to_the_product_of_the_marginals(solver):
    # Plain entropy would put 0.51123 on the diagonal.
    plan = solver(*problem(1 - torch.eye(2), entropy=1, penalty=1)).plan
    assert plan.diagonal().tolist() == pytest.approx([0.32205, 0.32205], abs=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_plans_are_optimal_where_pot_underflows(seed):
    generator = torch.Generator().manual_seed(seed)
    spread, penalty = [(30, 0.5), (300, 0.5), (30, 10)][seed % 3]
    cost = 20 + spread * torch.rand(9, 14, generator=generator, dtype=torch.float64)
    coupling = solve(cost, entropy_weight=0.02, marginal_penalty=penalty)
    assert coupling.converged
    # The objective is convex, so it is least where its slope vanishes.
    plan, a, b = coupling.plan, 1 / 9, 1 / 14
    rows, columns = plan.sum(1), plan.sum(0)
    slope = cost + 0.02 * (plan / (a * b)).log()
    slope += penalty * ((rows / a).log()[:, None] + (columns / b).log())
    assert (plan * slope)[plan > 0].abs().sum() < 1e-3 * penalty * coupling.mass


@every_solver
@pytest.mark.parametrize("value", [math.nan, -math.inf])
@pytest.mark.parametrize("name", ["office weights", "zero marginals"])
def test_one_undefined_cost_gives_a_nan_plan_at_once(solver, value, name):
    cost, *rest = PROBLEMS[name]
    cost = cost.clone()
    cost[0, 1] = value
    coupling = solver(cost, *rest)
    assert coupling.plan.isnan().all() and coupling.mass.isnan()
    assert not coupling.converged and coupling.iterations <= 8


@every_solver
def test_nothing_moves_without_mass_or_without_a_finite_cost(solver):
    for empty in (problem(torch.full((3, 4), math.inf)), problem(torch.ones(3, 4), torch.zeros(3))):
        coupling = solver(*empty)
        assert coupling.converged and coupling.mass == 0 and not coupling.plan.any()


@pytest.mark.parametrize("solver", [solve_by_scaling, solve_in_log_domain])
def test_running_out_of_iterations_is_reported(solver):
    class Impatient(Weights):
        iteration_limit = 3

    coupling = solver(*PROBLEMS["office weights"][:3], Impatient(0.02, 0.5))
    assert not coupling.converged and coupling.iterations == 3


def test_pot_breaking_down_gives_nan_rather_than_an_early_iterate():
    coupling = solve(torch.tensor([[0.0, 1.0], [20.0, 20.0]]), **PUBLISHED, solver="pot")
    assert coupling.mass.isnan() and not coupling.converged


def test_the_plan_has_no_gradient_or_denormals_and_the_cost_is_untouched():
    cost = PROBLEMS["sharp kernel"].cost.double().requires_grad_()
    before = cost.detach().clone()
    assert not solve(cost, **PUBLISHED).plan.requires_grad
    assert torch.equal(cost, before)
    plan = solve(cost.float(), **PUBLISHED).plan
    assert plan[plan > 0].min() > 1e-20


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_loss_from_half_precision_features_is_finite_and_in_float32(dtype):
    features = 1.3 * torch.randn(130, 512, generator=torch.Generator().manual_seed(0))
    features = features.to(dtype).requires_grad_()  # of norm 30
    with torch.autocast("cpu", dtype):
        cost = got_cost(*features.chunk(2), torch.arange(65) % 7, kernel_scale=1)
        coupling = solve(cost, **PUBLISHED)
    threshold = smooth_threshold(features[:, 0].sigmoid(), 0.1, temperature=0.01)
    loss = (coupling.plan * cost).sum() + threshold
    loss.backward()
    assert cost.dtype == coupling.plan.dtype == threshold.dtype == torch.float32
    assert coupling.mass == pytest.approx(math.exp(-math.log(65) / 1.02), rel=0.01)
    assert loss.isfinite() and features.grad.isfinite().all()
    assert solve(cost.to(dtype), **PUBLISHED).mass == pytest.approx(coupling.mass.item(), rel=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"entropy_weight": 0}, "positive and finite"),
        ({"marginal_penalty": math.inf}, "positive and finite"),
        ({"target_marginal": torch.ones(3)}, r"target_marginal must have shape \[4\]"),
        ({"solver": "other"}, "'native' or 'pot'"),
        ({"cost": torch.ones(0, 4)}, "matrix with entries"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"cost": torch.ones(3, 4), **PUBLISHED, **change})


@pytest.mark.parametrize("size", [1e4, 1e12, 1e38])
def test_exploded_costs_move_no_mass(size):
    cost = size * (1 + PROBLEMS["uneven marginals"].cost)
    assert solve(cost, **PUBLISHED).mass == 0
