"""The mean and variance of feature tables, without a copy of them."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

CHUNK_VALUES = 2**16


def moments(tables: Iterable[NDArray]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each column's mean and variance over the rows of all tables, of which one has rows."""
    tables = [table for table in tables if len(table)]
    # Sums around a row of the data do not cancel, and leave a constant column exactly at 0.
    origin = tables[0][0].astype(np.float64)
    total, squares = np.zeros_like(origin), np.zeros_like(origin)
    size = max(1, CHUNK_VALUES // len(origin))
    for table in tables:
        for first in range(0, len(table), size):
            offsets = table[first : first + size] - origin
            total += offsets.sum(0)
            squares += np.einsum("ij,ij->j", offsets, offsets)
    rows = sum(map(len, tables))
    return origin + total / rows, np.maximum(squares / rows - (total / rows) ** 2, 0)
