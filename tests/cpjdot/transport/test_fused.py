"""The Triton kernel: interpreted and compiled on any machine, and run where there is a GPU."""

import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from cpjdot.transport import fused
from cpjdot.transport.sinkhorn import solve
from tests.cpjdot.transport.problems import PROBLEMS, assert_solves, problem

pytest.importorskip("triton")

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def check_kernel(device, names):
    def run(cost, a, b, weights):
        return fused.solve_fused(cost.to(device), a.to(device), b.to(device), weights)

    for name in names:
        assert_solves(run(*PROBLEMS[name]), PROBLEMS[name])
    transposed = problem(PROBLEMS["infinite entries"].cost.T)
    assert_solves(run(*transposed), transposed)

    undefined = run(*problem(torch.tensor([[0, 1], [math.nan, 0]])))
    assert undefined.plan.isnan().all() and not undefined.converged and undefined.iterations <= 4
    walled = run(*problem(torch.full((3, 4), math.inf)))
    assert walled.converged and walled.mass == 0
    assert fused.passes_self_check(torch.device(device), 10, 20)


def test_the_interpreted_kernel_agrees_with_pot():
    names = ["skin weights", "infinite row and column"]  # the interpreter is slow
    # Triton chooses between interpreter and compiler when it is first imported.
    code = f"from {__name__} import check_kernel; check_kernel('cpu', {names})"
    subprocess.run(
        [sys.executable, "-W", "ignore::RuntimeWarning", "-c", code],
        env=os.environ | {"TRITON_INTERPRET": "1"},
        cwd=Path(__file__).parents[3],
        check=True,
    )


def test_the_largest_kernel_compiles_for_cuda(tmp_path, monkeypatch):
    import triton
    from triton.backends.compiler import GPUTarget

    from cpjdot.transport.triton_kernel import sinkhorn_kernel

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("DISABLE_PTXAS_OPT", "1")  # optimising takes far longer than compiling
    types = ["*fp32"] * 5 + ["*i1", "*i64"] + ["i32"] * 3 + ["fp32"] * 5 + ["constexpr"] * 2
    source = triton.compiler.ASTSource(
        sinkhorn_kernel,
        dict(zip(sinkhorn_kernel.arg_names, types, strict=True)),
        {"ROWS": fused.LARGEST_SIDE, "COLUMNS": fused.LARGEST_SIDE},
    )
    warps = fused.LARGEST_SIDE**2 // fused.ENTRIES_PER_WARP
    compiled = triton.compile(source, GPUTarget("cuda", 80, 32), {"num_warps": warps})
    assert compiled.asm["cubin"].startswith(b"\x7fELF")
    assert ".f64" not in compiled.asm["ptx"]  # most GPUs are 32 times slower at it
    assert compiled.metadata.shared <= 48 * 1024


def test_a_kernel_that_cannot_launch_is_reported_once(caplog):
    fused.passes_self_check.cache_clear()
    for _ in range(2):
        assert not fused.passes_self_check(torch.device("cpu"), 5, 6)
    assert caplog.text.count("Using the slower torch solver") == 1


def test_a_kernel_that_is_wrong_is_refused(caplog, monkeypatch):
    def slightly_wrong(cost, *rest):
        return fused.solve_in_log_domain(cost + 0.001, *rest)

    monkeypatch.setattr(fused, "solve_fused", slightly_wrong)
    random_state = torch.get_rng_state()
    assert not fused.passes_self_check.__wrapped__(torch.device("cpu"), 5, 6)
    assert "relative error 9.8e-04" in caplog.text
    assert torch.equal(torch.get_rng_state(), random_state)


@needs_gpu
def test_the_kernel_agrees_with_pot_on_a_gpu():
    check_kernel("cuda", PROBLEMS)


@needs_gpu
def test_a_batch_too_large_for_the_kernel_is_solved_on_the_gpu():
    large = problem(torch.rand(200, 150, generator=torch.Generator().manual_seed(0)))
    coupling = solve(large.cost.cuda(), entropy_weight=0.02, marginal_penalty=0.5)
    assert all(part.is_cuda for part in coupling)
    assert_solves(coupling, large)
