"""Nonconformity scores: the higher s(x, y), the less label y suits sample x.

Each maps probabilities [rows, classes] to scores of the same shape. `uniform` is the randomising
U, one per row with shape [rows, 1]; U = 1 gives the deterministic form.
"""

from torch import Tensor


def hps(probabilities: Tensor) -> Tensor:
    """1 − p_y (Sadinle et al., 2019)."""
    return 1 - probabilities


def aps(probabilities: Tensor, uniform: Tensor | float = 1.0) -> Tensor:
    """The mass of the likelier classes, plus U·p_y (Romano et al., 2020)."""
    ordered, order = probabilities.sort(dim=-1, descending=True, stable=True)
    mass_above = ordered.cumsum(-1) - ordered
    return mass_above.scatter(-1, order, mass_above) + uniform * probabilities
