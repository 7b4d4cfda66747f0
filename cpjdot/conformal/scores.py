"""Nonconformity scores: the higher s(x, y), the less label y suits sample x.

Each maps probabilities [rows, classes] to scores of the same shape, and is differentiable.
`uniform` is the randomising U, one per row with shape [rows, 1], or anything else that broadcasts;
U = 1 gives the deterministic form. Equally likely classes are ranked in the order of their columns.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.errors import InputError
from cpjdot.settings.evaluation import EvalSettings


def hps(probabilities: Tensor) -> Tensor:
    """1 − p_y (Sadinle et al., 2019)."""
    return 1 - probabilities


def aps(probabilities: Tensor, uniform: Tensor | float = 1.0) -> Tensor:
    """The mass of the likelier classes, plus U·p_y (Romano et al., 2020)."""
    return _aps(probabilities, _likeliest_first(probabilities), uniform)


def raps(
    probabilities: Tensor, uniform: Tensor | float = 1.0, *, penalty: float, free_ranks: int
) -> Tensor:
    """APS + λ·max(0, rank − k), for `penalty` λ and `free_ranks` k (Angelopoulos et al., 2021)."""
    order = _likeliest_first(probabilities)
    excess = (_ranks(order, probabilities.dtype) - free_ranks).clamp(min=0)
    return _aps(probabilities, order, uniform) + penalty * excess


def saps(probabilities: Tensor, uniform: Tensor | float = 1.0, *, weight: float) -> Tensor:
    """U·p_max at rank 1, else p_max + λ·(rank − 2 + U), for `weight` λ (Huang et al., 2024)."""
    ranks = _ranks(_likeliest_first(probabilities), probabilities.dtype)
    largest = probabilities.amax(-1, keepdim=True)
    return torch.where(ranks == 1, uniform * largest, largest + weight * (ranks - 2 + uniform))


def pas(probabilities: Tensor, shares: Tensor) -> Tensor:
    """1 − p_y / (K·share_y): the prevalence-adjusted softmax (arXiv 2507.06867).

    The factor K changes no set. It makes this HPS where the K classes are equally common.
    """
    return 1 - probabilities / (len(shares) * shares.to(probabilities))


def class_shares(probabilities: Tensor) -> Tensor:
    """Each class's mean probability, for `pas`. Use rows that neither calibrate nor test.

    Every class is counted once more, lest one that these rows lack should join every set.
    """
    rows, classes = probabilities.shape
    return (probabilities.sum(0) + 1) / (rows + classes)


def conflict_mass(probabilities: Tensor, conflicts: NDArray[np.bool_] | Tensor) -> Tensor:
    """The probability of the classes that conflict with y; `conflicts` is [classes, classes]."""
    return probabilities @ torch.asarray(conflicts, copy=True).to(probabilities).T


def score_matrix(
    probabilities: Tensor,
    settings: EvalSettings,
    uniform: Tensor | float,
    conflicts: NDArray[np.bool_] | Tensor | None = None,
    shares: Sequence[float] | Tensor | None = None,
) -> Tensor:
    """The score that `settings` describe. `uniform` is ignored unless they ask for randomisation.

    Pass float64 to calibrate or predict: in float32 the scores of a confident model tie at 1.
    """
    check_conflicts(settings, conflicts)
    uniform = uniform if settings.randomized else 1.0
    match settings.score:
        case "hps":
            scores = hps(probabilities)
        case "aps":
            scores = aps(probabilities, uniform)
        case "raps":
            penalty, free_ranks = settings.raps_penalty, settings.raps_free_ranks
            scores = raps(probabilities, uniform, penalty=penalty, free_ranks=free_ranks)
        case "saps":
            scores = saps(probabilities, uniform, weight=settings.saps_weight)
        case "pas":
            if shares is None:
                raise ValueError("The score pas needs `shares`, such as `class_shares` gives.")
            scores = pas(probabilities, torch.as_tensor(shares, dtype=probabilities.dtype))
    if settings.conflict_penalty and conflicts is not None:
        scores = scores + settings.conflict_penalty * conflict_mass(probabilities, conflicts)
    return scores


def check_conflicts(settings: EvalSettings, conflicts: NDArray[np.bool_] | Tensor | None) -> None:
    if settings.conflict_penalty and conflicts is None:
        raise InputError(
            "eval.conflict_penalty needs to know which classes conflict. "
            "Set data.class_groups or data.conflicts, or leave the penalty at 0."
        )


def _likeliest_first(probabilities: Tensor) -> Tensor:
    return probabilities.argsort(dim=-1, descending=True, stable=True)


def _ranks(order: Tensor, dtype: torch.dtype) -> Tensor:
    ranks = torch.arange(1, order.shape[-1] + 1, dtype=dtype, device=order.device).expand_as(order)
    return ranks.scatter(-1, order, ranks)


def _aps(probabilities: Tensor, order: Tensor, uniform: Tensor | float) -> Tensor:
    # Summed from the unlikely end, so that a class of probability 0 scores exactly 1 in every row
    # and rounding cannot decide whether it joins a set.
    order = order.flip(-1)
    tail = probabilities.gather(-1, order).cumsum(-1)
    return 1 - (tail.scatter(-1, order, tail) - uniform * probabilities)
