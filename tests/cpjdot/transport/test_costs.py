import math

import pytest
import torch

from cpjdot.transport.costs import euclidean_cost, got_cost


def plain_got_cost(source, target, labels, scale):
    """The formula as written, in the log domain, left to autograd."""

    def log_kernel(x, y):
        distances = (x[:, None] - y).square().sum(2)
        return -distances / (scale * distances.median())

    same_class = log_kernel(source, source).masked_fill(labels[:, None] != labels, -math.inf)
    walk = same_class.log_softmax(1)
    for hop in (log_kernel(source, target), log_kernel(target, target)):
        walk = (walk[:, :, None] + hop.log_softmax(1)).logsumexp(1)
    return -walk


def embeddings(n=9, m=7, width=16, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    points = torch.randn(n + m, width, generator=generator, dtype=torch.float64).to(dtype)
    return points[:n].requires_grad_(), points[n:].requires_grad_(), torch.arange(n) % 3


def gradients(cost, *inputs):
    weights = torch.rand(cost.shape, generator=torch.Generator().manual_seed(1)) / cost.numel()
    return torch.cat(torch.autograd.grad((cost * weights).sum(), inputs))


def test_got_cost_worked_by_hand():
    # Source 0, 1, 2 and target 0, 1, 2 on a line: every median is 1, and at this scale each
    # kernel is 2^(−d²), with rows (16, 8, 1), (8, 16, 8) and (1, 8, 16) over 16.
    points = torch.tensor([[0.0], [1.0], [2.0]])
    hop = torch.tensor(
        [[16 / 25, 8 / 25, 1 / 25], [1 / 4, 1 / 2, 1 / 4], [1 / 25, 8 / 25, 16 / 25]]
    )
    within_class = torch.tensor([[2 / 3, 1 / 3, 0], [1 / 3, 2 / 3, 0], [0, 0, 1]])
    cost = got_cost(points, points, torch.tensor([0, 0, 1]), kernel_scale=1 / math.log(2))
    torch.testing.assert_close(cost, -(within_class @ hop @ hop).log())
    assert cost[2, 0] == pytest.approx(-math.log(0.0256 + 0.08 + 0.0256))


def test_euclidean_cost_worked_by_hand():
    source = torch.tensor([[0.0, 0.0], [3.0, 4.0]], requires_grad=True)
    cost = euclidean_cost(source, torch.tensor([[0.0, 0.0], [3.0, 0.0], [3.0, 4.0]]))
    assert cost.tolist() == [[0, 9, 25], [25, 16, 0]]
    cost.sum().backward()
    assert source.grad.tolist() == [[-12, -8], [6, 16]]


@pytest.mark.parametrize("scale", [1.0, 0.1, 0.02])
@pytest.mark.parametrize("shape", [(9, 7), (8, 8), (3, 12)])
def test_got_cost_and_its_gradient_match_the_plain_formula(scale, shape):
    source, target, labels = embeddings(*shape)
    cost = got_cost(source, target, labels, kernel_scale=scale)
    expected = plain_got_cost(source, target, labels, scale)
    torch.testing.assert_close(cost, expected)
    torch.testing.assert_close(gradients(cost, source, target), gradients(expected, source, target))


def test_gradients_match_finite_differences():
    source, target, labels = embeddings(5, 4, width=3)
    inputs = (source, target)
    assert torch.autograd.gradcheck(lambda s, t: got_cost(s, t, labels, kernel_scale=0.5), inputs)
    assert torch.autograd.gradcheck(euclidean_cost, inputs)


def test_neither_got_cost_nor_its_gradient_sees_the_scale_of_the_embeddings():
    source, target, labels = embeddings()
    cost = got_cost(source, target, labels, kernel_scale=0.1)
    moved = got_cost(1e3 * source + 50, 1e3 * target + 50, labels, kernel_scale=0.1)
    torch.testing.assert_close(moved, cost)
    outwards = gradients(cost, source, target) * torch.cat([source, target])
    assert outwards.sum().abs() < 1e-10 * outwards.abs().sum()


DEGENERATE = {
    "all zero": lambda points: 0 * points,
    "all equal": lambda points: points[:1].repeat(len(points), 1),
    "mostly equal": lambda points: torch.cat([points[:1].repeat(len(points) - 1, 1), points[1:2]]),
    "an outlier": lambda points: torch.cat([points[:-1], 1e3 * points[-1:]]),
    "one row": lambda points: points[:1],
    "two rows": lambda points: points[:2],
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize("change", DEGENERATE.values(), ids=DEGENERATE)
def test_got_cost_is_finite_on_degenerate_batches(change, dtype):
    *points, labels = embeddings(dtype=dtype)
    source, target = (change(part.detach()).requires_grad_() for part in points)
    cost = got_cost(source, target, labels[: len(source)], kernel_scale=0.02)
    assert gradients(cost, source, target).isfinite().all()
    torch.testing.assert_close((-cost).exp().sum(1), torch.ones(len(source)))
    assert cost.max() < 116


def test_collapsed_embeddings_make_every_target_equally_likely():
    cost = got_cost(torch.zeros(3, 4), torch.zeros(5, 4), torch.arange(3), kernel_scale=0.1)
    torch.testing.assert_close(cost, torch.full((3, 5), math.log(5)))


def test_nan_embeddings_give_nan_costs():
    source, target, labels = embeddings()
    assert got_cost(source, target * math.nan, labels, kernel_scale=1).isnan().all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_costs_are_as_exact_as_their_input(dtype):
    source, target, labels = embeddings(width=512, dtype=dtype)
    with torch.autocast("cpu", dtype):
        cost = got_cost(source, target, labels, kernel_scale=0.1)
        distances = euclidean_cost(source, target)
    source, target = source.double(), target.double()
    torch.testing.assert_close(cost, plain_got_cost(source, target, labels, 0.1).float())
    torch.testing.assert_close(distances, torch.cdist(source, target).square().float())
