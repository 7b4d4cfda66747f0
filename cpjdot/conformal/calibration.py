"""Split conformal calibration with exact ranks."""

import math
from fractions import Fraction


def conformal_rank(rows: int, alpha: float) -> int:
    """⌈(n + 1)(1 − α)⌉, counted from 1. A rank above `rows` means an infinite threshold.

    α is read as the decimal it prints as: in floating point, 100 · (1 − 0.45) exceeds 55.
    """
    return math.ceil((rows + 1) * (1 - Fraction(str(alpha))))
