"""The solvers and the steps on a CUDA device, where there is one."""

from functools import partial
from itertools import starmap

import torch

from cpjdot.transport import fused
from cpjdot.transport.log_domain import solve_in_log_domain
from tests.benchmarks.measure import faster, not_measured, race
from tests.benchmarks.solver import ACCURACY, relative_error, training_problems
from tests.benchmarks.steps import resnet_step_rows


def gpu_rows(bench):
    if not torch.cuda.is_available():
        yield not_measured("The Triton kernel, and steps on a GPU", "no CUDA device")
        return
    yield _kernel_row(bench, f"Sinkhorn by Triton, B = 65, {torch.cuda.get_device_name()}")
    yield from resnet_step_rows(bench, "cuda")


def _kernel_row(bench, work):
    problems, references = training_problems(bench, 65)
    problems = [(cost.cuda(), a.cuda(), b.cuda(), weights) for cost, a, b, weights in problems]
    if not fused.passes_self_check(problems[0][0].device, 65, 65):
        return not_measured(work, "the kernel failed its self-check")
    solvers = {"fused": fused.solve_fused, "torch": solve_in_log_domain}
    for name, solver in solvers.items():
        plans = (coupling.plan.cpu() for coupling in starmap(solver, problems))
        if not (error := max(map(relative_error, plans, references))) <= ACCURACY:
            raise AssertionError(f"The {name} plan is {error:.1e} from the reference.")
    times = race({name: partial(starmap, solver, problems) for name, solver in solvers.items()}, 7)
    ours, theirs = (seconds / len(problems) for seconds in times.values())
    return faster(work, ours, "our torch solver", theirs)
