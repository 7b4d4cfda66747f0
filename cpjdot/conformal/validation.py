"""The figures that a search may look at, from validation rows alone."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import betaincinv
from torch import Tensor

from cpjdot.conformal.calibration import conformal_rank
from cpjdot.conformal.scores import aps, hps
from cpjdot.conformal.temperature import fit_temperature
from cpjdot.settings.evaluation import EvalSettings

UNIFORM_GRID = 8
COVERAGE_GRID = 32


def validation_metrics(
    logits: Tensor,
    labels: Tensor,
    settings: EvalSettings,
    conflicts: NDArray[np.bool_] | None = None,
) -> dict[str, float]:
    """`set_size` and `accuracy`."""
    probabilities = (logits.double() / fit_temperature(logits, labels)).softmax(1)
    if settings.score == "hps":
        scores = hps(probabilities)
    else:
        scores = torch.cat([aps(probabilities, u) for u in _midpoints(UNIFORM_GRID)])
    return {
        "set_size": expected_set_size(scores, labels, settings.alpha),
        "accuracy": (logits.argmax(1) == labels).double().mean().item(),
    }


def expected_set_size(scores: Tensor, labels: Tensor, alpha: float) -> float:
    """Mean set size, averaged over the thresholds that calibration on as many rows could find.

    One order statistic of a small sample is a noisy objective. The coverage that calibration
    realises follows a Beta law, so this averages over that law's quantiles instead. `scores`
    stacks one block of rows per value of U, which averages the randomisation out as well.
    """
    rows = len(labels)
    rank = conformal_rank(rows, alpha)
    if rank > rows:
        return float(scores.shape[1])
    own = scores.gather(1, labels.repeat(len(scores) // rows)[:, None]).flatten()
    coverages = betaincinv(rank, rows + 1 - rank, _midpoints(COVERAGE_GRID))
    thresholds = own.quantile(torch.from_numpy(coverages))
    members = torch.searchsorted(scores.flatten().sort().values, thresholds, right=True)
    return members.double().mean().item() / len(scores)


def _midpoints(count: int) -> NDArray[np.float64]:
    return (np.arange(count) + 0.5) / count
