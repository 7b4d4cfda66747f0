"""The CUDA solver for small batches: one kernel launch, trusted only after it checks itself."""

import logging
from functools import cache

import torch
from torch import Tensor

from cpjdot.transport.log_domain import solve_in_log_domain
from cpjdot.transport.problem import Coupling, Weights

logger = logging.getLogger(__name__)

# One program holds the plan: 128 × 128 entries are 32 to a thread, and use all its registers.
LARGEST_SIDE = 128
ENTRIES_PER_WARP = 1024


def solve_fused(cost: Tensor, a: Tensor, b: Tensor, weights: Weights) -> Coupling:
    """For a float32 cost with no side longer than `LARGEST_SIDE`."""
    from cpjdot.transport.triton_kernel import sinkhorn_kernel

    n, m = cost.shape
    rows, columns = (max(16, 1 << (side - 1).bit_length()) for side in (n, m))
    coupling = Coupling(
        plan=cost.new_empty(n, m),
        mass=cost.new_empty(()),
        converged=cost.new_empty((), dtype=torch.bool),
        iterations=cost.new_empty((), dtype=torch.int64),
    )
    with torch.cuda.device_of(cost):  # Triton launches on the current device
        sinkhorn_kernel[(1,)](
            *(given.float().contiguous() for given in (cost, a, b)),
            *coupling,
            n,
            m,
            weights.iteration_limit,
            float(weights.entropy),
            float(weights.penalty),
            weights.overshoot,
            weights.largest_overshoot,
            weights.gap_tolerance,
            ROWS=rows,
            COLUMNS=columns,
            num_warps=max(1, rows * columns // ENTRIES_PER_WARP),
        )
    return coupling


@cache
def passes_self_check(device: torch.device, n: int, m: int) -> bool:
    """Whether the kernel, as compiled for this device and shape, agrees with the torch solver."""
    generator = torch.Generator().manual_seed(0)  # its own, so that training draws are unchanged
    cost = 4 + 2 * torch.rand(n, m, generator=generator)
    a, b = (torch.rand(size, generator=generator).softmax(0) for size in (n, m))
    weights = Weights(entropy=0.02, penalty=0.5)
    expected = solve_in_log_domain(cost.double(), a, b, weights)
    try:
        found = solve_fused(cost.to(device), a.to(device), b.to(device), weights)
        error = float((found.plan.cpu() - expected.plan).abs().sum() / expected.mass)
        if error < 2e-4 and found.converged:  # each solver may be 1e-4 from the optimum
            return True
        fault = f"relative error {error:.1e} after {int(found.iterations)} iterations"
    except Exception as failure:  # a missing Triton, compiler or driver each raise their own kind
        fault = f"{type(failure).__name__}: {failure}"
    logger.warning(
        "The fused Sinkhorn kernel failed its check on %s (%s). Using the slower torch solver.",
        device,
        fault,
    )
    return False
