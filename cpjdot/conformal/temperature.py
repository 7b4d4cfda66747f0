"""Temperature scaling (Guo et al., 2017)."""

import math

import numpy as np
from scipy.optimize import brentq
from torch import Tensor

# Without a lower bound, rows that are all classified correctly would drive the temperature to 0.
BOUNDS = (0.05, 20.0)
# Stands in for a logit of −∞, whose product with a probability of 0 would be NaN.
IMPOSSIBLE = -1e30


def fit_temperature(logits: Tensor, labels: Tensor) -> float:
    """The T within `BOUNDS` that minimises the cross-entropy of softmax(logits / T).

    A row that gives its label probability 0 does so at every T, and is left out. With no row
    left, or none that T affects, the result is 1.
    """
    gaps = logits.detach().cpu().double()
    gaps = (gaps - gaps.amax(1, keepdim=True)).clamp(min=IMPOSSIBLE)
    own = gaps.gather(1, labels.cpu()[:, None])[:, 0]
    gaps, own_sum = gaps[own > IMPOSSIBLE], own[own > IMPOSSIBLE].sum().item()

    def slope(log_temperature: float) -> float:
        """The derivative of the cross-entropy in 1/T. It falls as T rises: the loss is convex."""
        probabilities = (gaps / math.exp(log_temperature)).softmax(1)
        return (probabilities * gaps).sum().item() - own_sum

    coldest, hottest = np.log(BOUNDS)
    at_coldest, at_hottest = slope(coldest), slope(hottest)
    if at_coldest == at_hottest:
        return 1.0
    if at_coldest <= 0:
        return BOUNDS[0]
    if at_hottest >= 0:
        return BOUNDS[1]
    return math.exp(brentq(slope, coldest, hottest, xtol=1e-5))
