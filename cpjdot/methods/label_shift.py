"""The target's class prior, estimated without any label but the shots'."""

import torch
from torch import Tensor

# A class without shots is probably absent from the target, but may only have gone unlabelled.
ABSENT_SHOTS = 0.1


def shot_prior(labels: Tensor, classes: int) -> Tensor:
    """The shots' class shares: uniform, unless a class is absent or too rare to fill its shots."""
    counts = (labels[:, None] == torch.arange(classes, device=labels.device)).sum(0)
    counts = counts.float().clamp_min(ABSENT_SHOTS)
    return counts / counts.sum()


def estimate_prior(logits: Tensor, start: Tensor) -> Tensor:
    """One step of EM for the prior (Saerens et al., 2002), from logits that assume a uniform one.

    Further steps would exaggerate the errors that a model makes on a new domain.
    """
    return (logits + start.log()).softmax(1).mean(0).clamp_min(torch.finfo(start.dtype).eps)


def imbalance(probabilities: Tensor, prior: Tensor) -> Tensor:
    """How far the mean prediction is from `prior`: the root of their χ² divergence."""
    return ((probabilities.mean(0) - prior).square() / prior).sum().sqrt()


def class_marginal(labels: Tensor, prior: Tensor) -> Tensor:
    """Weights for a batch that sum to 1, and give each of its classes a share as in `prior`."""
    weights = prior.index_select(0, labels) / (labels[:, None] == labels).sum(1)
    return weights / weights.sum()
