"""Differentiable costs between a batch of source embeddings and a batch of target embeddings."""

import torch
from torch import Tensor

LEAST_LOGIT = -160.0
LEAST_PROBABILITY = 1e-50


def euclidean_cost(source: Tensor, target: Tensor) -> Tensor:
    """Squared distances, (n, m), between the rows of `source` (n, d) and `target` (m, d)."""
    dtype = torch.promote_types(source.dtype, torch.float32)
    source, target = source.double(), target.double()
    norms = source.square().sum(1, keepdim=True) + target.square().sum(1)
    return torch.addmm(norms, source, target.T, alpha=-2).clamp_min(0).to(dtype)


def got_cost(
    source: Tensor, target: Tensor, source_labels: Tensor, *, kernel_scale: float
) -> Tensor:
    """The label-guided cost −log(Pˢ Q Pᵗ), of shape (n, m)."""
    n = len(source)
    points = torch.cat([source, target]).double()
    distances = euclidean_cost(points, points)
    least = 1e-9 * points.detach().square().sum(1).max() + 1e-30

    def logits(block: Tensor) -> Tensor:
        return block / (-kernel_scale * block.median().maximum(least))

    def walk(logits: Tensor) -> Tensor:
        return (logits - logits.detach().amax(1, keepdim=True)).clamp_min(LEAST_LOGIT).softmax(1)

    other_class = source_labels[:, None] != source_labels
    within_source = walk(logits(distances[:n, :n]).masked_fill(other_class, -torch.inf))
    paths = within_source @ walk(logits(distances[:n, n:])) @ walk(logits(distances[n:, n:]))
    return -(paths + LEAST_PROBABILITY).log().to(torch.promote_types(source.dtype, torch.float32))
