"""Our Sinkhorn solver against the best that POT can do on the same costs."""

import warnings
from bisect import bisect_left
from collections import deque
from functools import cache, partial
from itertools import product
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import ot
import torch

from cpjdot.training.loop import prepare, run_steps
from cpjdot.transport import sinkhorn
from cpjdot.transport.problem import Weights
from tests.benchmarks.measure import faster, race, task_of

ACCURACY = 1e-4
POT_METHODS = {
    "sinkhorn": "plain",
    "sinkhorn_stabilized": "stabilised",
    "sinkhorn_translation_invariant": "translation-invariant",
}
TOLERANCES = [10 ** (-quarters / 4) for quarters in range(4, 37)]  # loosest first


class Problem(NamedTuple):
    cost: torch.Tensor
    a: torch.Tensor
    b: torch.Tensor
    weights: Weights


class Pot(NamedTuple):
    """One way to call POT."""

    method: str
    backend: str
    dtype: torch.dtype
    tolerance: float

    def __str__(self):
        backend = f"{self.backend} {str(self.dtype).removeprefix('torch.')}"
        return f"POT {POT_METHODS[self.method]}, {backend}, stopping at {self.tolerance:.1e}"

    def converted(self, problem):
        parts = [part.to(self.dtype) for part in problem[:3]]
        if self.backend == "NumPy":
            parts = [part.numpy() for part in parts]
        return Problem(*parts, problem.weights)

    def plan(self, converted):
        cost, a, b, weights = converted
        options = {"method": self.method, "stopThr": self.tolerance}
        return ot.sinkhorn_unbalanced(a, b, cost, weights.entropy, weights.penalty, **options)


def our_plan(problem):
    return sinkhorn.solve(
        problem.cost,
        entropy_weight=problem.weights.entropy,
        marginal_penalty=problem.weights.penalty,
        source_marginal=problem.a,
        target_marginal=problem.b,
    ).plan


def sinkhorn_rows(bench):
    for size, target in (65, 7), (bench.size(512, 70), 2):
        problems, references = training_problems(bench, size)
        error = max(map(relative_error, map(our_plan, problems), references))
        if not error <= ACCURACY:
            raise AssertionError(f"Our plan is {error:.1e} from the reference.")
        pot = fastest_pot(bench, size)
        contenders = {
            "ours": partial(solving, our_plan, problems),
            "pot": _contender(pot, problems),
        }
        times = race(contenders, bench.size(7, 1))
        ours, theirs = (seconds / len(problems) for seconds in times.values())
        work = f"Sinkhorn, B = {size}, `cpjdot` costs on {bench.data_name} (error {error:.0e})"
        yield faster(work, ours, pot, theirs, target)


@cache
def training_problems(bench, size):
    """Problems from evenly spread steps of a real run, and their plans to 1e-10."""
    large = size > 65
    settings = bench.settings(
        "cpjdot", {"train.batch_size": size} | ({"train.steps": 120} if large else {})
    )
    seen, solve = [], sinkhorn.solve_by_scaling

    def record(*problem):
        seen.append(Problem(*problem))
        return solve(*problem)

    torch.manual_seed(0)
    trainee = prepare(settings, task_of(bench), torch.device("cpu"))
    with patch.object(sinkhorn, "solve_by_scaling", record):
        deque(run_steps(*trainee, range(settings.train.steps)), maxlen=0)
    count = bench.size(3 if large else 20, 1)
    problems = [seen[(2 * part + 1) * len(seen) // (2 * count)] for part in range(count)]
    exact = Pot("sinkhorn", "NumPy", torch.float64, 1e-12)
    return problems, [exact.plan(exact.converted(problem)) for problem in problems]


@cache
def fastest_pot(bench, size):
    """Of POT's solvers, backends and precisions, each at the loosest tolerance that is accurate."""
    problems, references = training_problems(bench, size)

    def accurate(pot):
        plans = map(pot.plan, map(pot.converted, problems))
        return all(error <= ACCURACY for error in map(relative_error, plans, references))

    contenders = {}
    choices = product(POT_METHODS, ("NumPy", "torch"), (torch.float64, torch.float32))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for choice in list(choices)[: bench.size(None, 1)]:
            pots = [Pot(*choice, tolerance) for tolerance in TOLERANCES]
            if (loosest := bisect_left(pots, True, key=accurate)) < len(pots):
                contenders[pots[loosest]] = _contender(pots[loosest], problems)
        times = race(contenders, bench.size(2, 1))
    return min(times, key=times.get)


def relative_error(plan, reference):
    return np.abs(np.asarray(plan) - reference).sum() / reference.sum()


def solving(solver, problems):
    """All the problems as one piece of a race."""
    yield [solver(problem) for problem in problems]


def _contender(pot, problems):
    """POT is handed its own kind of array, and pays for no conversion."""
    return partial(solving, pot.plan, [pot.converted(problem) for problem in problems])
