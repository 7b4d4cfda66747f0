"""Differentiable costs between a batch of source embeddings and a batch of target embeddings.

Both are computed in float64, which autocast leaves alone, and returned in float32 or better.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

# Kernel entries stop at e⁻¹⁶⁰, so that a product of three is still a normal float64: denormal
# numbers are many times slower on CPUs.
LEAST_LOG_KERNEL = -160.0
# Caps the cost at 115. It is far above e⁻¹⁶⁰, so the entries that stopped there have no effect.
LEAST_PROBABILITY = 1e-50
# If most points coincide, their median distance is rounding noise. This share of the largest
# squared norm then stands in for it.
LEAST_RELATIVE_MEDIAN = 1e-10


def euclidean_cost(source: Tensor, target: Tensor) -> Tensor:
    """Squared distances [n, m] between the rows of `source` [n, width] and `target` [m, width]."""
    dtype = torch.promote_types(source.dtype, torch.float32)
    source, target = source.double(), target.double()
    norms = source.square().sum(1, keepdim=True) + target.square().sum(1)
    return torch.addmm(norms, source, target.T, alpha=-2).clamp_min(0).to(dtype)


def got_cost(
    source: Tensor, target: Tensor, source_labels: Tensor, *, kernel_scale: float
) -> Tensor:
    """Compute the label-guided cost C = −log(Pˢ Q Pᵗ) between source and target embeddings.

    Pˢ Q Pᵗ is the chance that a random walk from a source sample ends at a target sample after
    three hops: to a source sample of its own class, across to the target, and within the target.
    Each hop is a kernel exp(−d² / (kernel_scale · median d²)), normalised by rows. The median is
    the lower one, over that hop's whole matrix.

    Gradient flows through the medians. The cost does not change when all embeddings are scaled,
    and a gradient that held the medians fixed would keep pushing in that useless direction.

    Parameters
    ----------
    source, target : Tensor [n, width] and Tensor [m, width]
        The embeddings.
    source_labels : Tensor of int [n]
        The class of each source sample.
    kernel_scale : float
        The kernels' bandwidth, as a multiple of the median squared distance.

    Returns
    -------
    Tensor [n, m]
        Costs from 0 to 115, in float32 or better, differentiable in both embeddings.

    Examples
    --------
    >>> source = torch.tensor([[0.0], [1.0], [9.0], [10.0]])
    >>> target = torch.tensor([[9.0], [0.5], [2.0], [11.0]])
    >>> cost = got_cost(source, target, torch.tensor([0, 0, 1, 1]), kernel_scale=0.1)
    >>> cost.argmin(1).tolist()
    [1, 1, 0, 0]
    """
    return _GotCost.apply(source, target, source_labels, kernel_scale)


class _Hop(NamedTuple):
    chances: Tensor
    distances: Tensor
    median: Tensor
    slope: Tensor  # of the log-kernel against squared distance


class _GotCost(torch.autograd.Function):
    """At minibatch sizes each tensor operation costs more than its arithmetic, and the gradient
    below takes far fewer of them than autograd does."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, target: Tensor, labels: Tensor, scale: float) -> Tensor:
        n = len(source)
        points = torch.cat([source, target]).double()
        gram = points @ points.T
        norms = gram.diagonal().contiguous()
        least_median = norms.max().mul_(LEAST_RELATIVE_MEDIAN).add_(1e-30)
        distances = torch.add(norms, gram, alpha=-2).add_(norms[:, None])

        within_source = _hop(distances[:n, :n], scale, least_median, labels[:, None] == labels)
        across = _hop(distances[:n, n:], scale, least_median)
        within_target = _hop(distances[n:, n:], scale, least_median)
        two_hops = within_source.chances @ across.chances
        three_hops = (two_hops @ within_target.chances).add_(LEAST_PROBABILITY)

        ctx.walk = points, within_source, across, within_target, two_hops, three_hops
        return three_hops.log().neg_().to(torch.promote_types(source.dtype, torch.float32))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_cost: Tensor) -> tuple[Tensor, Tensor, None, None]:
        points, within_source, across, within_target, two_hops, three_hops = ctx.walk
        n = len(two_hops)
        d_three_hops = (d_cost / three_hops).neg_()
        d_two_hops = d_three_hops @ within_target.chances.T

        d_distances = points.new_zeros(len(points), len(points))
        d_distances[:n, :n] = _hop_gradient(within_source, d_two_hops @ across.chances.T)
        d_distances[:n, n:] = _hop_gradient(across, within_source.chances.T @ d_two_hops)
        d_distances[n:, n:] = _hop_gradient(within_target, two_hops.T @ d_three_hops)

        # ‖xᵢ − xⱼ‖² pulls on both of its ends: the gradient is twice a graph Laplacian times x.
        pulls = d_distances + d_distances.T
        d_points = torch.addmm(points * pulls.sum(1, keepdim=True), pulls, points, beta=2, alpha=-2)
        return d_points[:n], d_points[n:], None, None


def _hop(
    distances: Tensor, scale: float, least_median: Tensor, allowed: Tensor | None = None
) -> _Hop:
    median = _median(distances).maximum(least_median)
    slope = median.mul(-scale).reciprocal_()
    beyond_nearest = distances - distances.amin(1, keepdim=True)
    kernel = beyond_nearest.mul_(slope).clamp_min_(LEAST_LOG_KERNEL).exp_()
    if allowed is not None:
        kernel.mul_(allowed)
    return _Hop(kernel.div_(kernel.sum(1, keepdim=True)), distances, median, slope)


def _hop_gradient(hop: _Hop, d_chances: Tensor) -> Tensor:
    """Back through the row softmax to the distances, directly and by way of their median."""
    weighted = d_chances.mul_(hop.chances)
    direct = weighted.addcmul_(hop.chances, weighted.sum(1, keepdim=True), value=-1).mul_(hop.slope)
    is_median = torch.eq(hop.distances, hop.median, out=torch.empty_like(direct))
    share = (direct * hop.distances).sum() / (hop.median * is_median.sum().clamp_min_(1))
    return direct.addcmul_(is_median, share, value=-1)


def _median(values: Tensor) -> Tensor:
    if not values.is_cpu:
        return values.median()
    middle = (values.numel() - 1) // 2  # NumPy selects with SIMD, several times faster than torch
    return torch.from_numpy(np.partition(values.numpy(), middle, axis=None)[middle, ...])
