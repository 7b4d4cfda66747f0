"""Temperature scaling (Guo et al., 2017)."""

import math

from scipy.optimize import minimize_scalar
from torch import Tensor
from torch.nn import functional as F

# Without a lower bound, rows that are all classified correctly would drive the temperature to 0.
BOUNDS = (0.05, 20.0)


def fit_temperature(logits: Tensor, labels: Tensor) -> float:
    """The T within `BOUNDS` that minimises the cross-entropy of softmax(logits / T)."""
    logits = logits.double()
    fit = minimize_scalar(
        lambda log_temperature: F.cross_entropy(logits / math.exp(log_temperature), labels).item(),
        bounds=tuple(map(math.log, BOUNDS)),
        method="bounded",
        options={"xatol": 1e-4},
    )
    return math.exp(fit.x)
