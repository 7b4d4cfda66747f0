"""Differentiable forms of the threshold and of set membership, for training.

Each tends to its exact counterpart in `calibration` as its temperature falls.
"""

import torch
from torch import Tensor

from cpjdot.conformal.calibration import conformal_rank


def smooth_threshold(scores: Tensor, alpha: float, *, temperature: float) -> Tensor:
    """τ: a weighted mean of the scores [n] that lie near the one of rank ⌈(n + 1)(1 − α)⌉.

    The weights are that rank's row of SoftSort (Prillo and Eisenschlos, 2020). With too few
    scores the rank is capped at n, since an infinite threshold has no gradient to learn from.
    """
    scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
    rank = min(conformal_rank(len(scores), alpha), len(scores))
    exact = scores.sort().values[rank - 1]
    return ((scores - exact).abs() / -temperature).softmax(0) @ scores


def smooth_membership(scores: Tensor, threshold: Tensor, *, temperature: float) -> Tensor:
    """σ((τ − s) / T): how far each label is inside its sample's set, from 0 to 1."""
    return torch.sigmoid((threshold - scores) / temperature)


def weighted_threshold(scores: Tensor, weights: Tensor, alpha: float) -> Tensor:
    """τ from soft labels: the least score with a share 1 − α of the weight at or below it.

    `scores` and `weights` are [rows, classes].
    """
    ordered, order = scores.flatten().sort()
    reached = weights.flatten().gather(0, order).cumsum(0)
    position = torch.searchsorted(reached, (1 - alpha) * reached[-1:]).clamp_max(len(order) - 1)
    return ordered.gather(0, position)[0]
