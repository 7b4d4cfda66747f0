"""Permutation tests of whether the first `count` rows are a random subset of all rows.

Each keeps its rate of false alarms exactly, ties included, since nothing that it computes before
the shuffle knows which rows are the first.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

SHUFFLES, BATCH = 999, 37
# The rates of false alarms, in multiples of 1 / (SHUFFLES + 1).
RELATED_RATE, CLASS_MIX_RATE, CLEARNESS_RATE, ENERGY_RATE = 0.01, 0.008, 0.002, 0.001
NEIGHBOURS = 8
CHUNK_ROWS = 256

# From [subsets, rows], with 1 for a subset's rows and 0 for the others, to a number for each.
Statistic = Callable[[NDArray[np.float64]], NDArray[np.float64]]


def are_related(rows: NDArray, count: int, generator: np.random.Generator) -> bool:
    """Test whether the first rows are each other's closest neighbours, as one patient's would be.

    Each row scores its nearest neighbours by how much closer they are than the others of those, in
    log distance. Rows that only share a region or a class are as often the far ones as the near.
    """
    rows, neighbours = standardized(rows), min(NEIGHBOURS, len(rows) - 1)
    nearest, closeness = [], []
    for start in range(0, len(rows), CHUNK_ROWS):
        squares = _squared_distances(rows[start : start + CHUNK_ROWS], rows)
        np.fill_diagonal(squares[:, start:], np.inf)
        nearest.append(np.argpartition(squares, neighbours - 1, axis=1)[:, :neighbours].copy())
        # The floor keeps a pair of copies from outweighing all other rows.
        found = np.take_along_axis(squares, nearest[-1], 1).astype(np.float64)
        logs = np.log(found + 1e-3 * found.mean(1, keepdims=True) + 1e-5 * rows.shape[1])
        closeness.append(logs.mean(1, keepdims=True) - logs)
    starts = neighbours * np.arange(len(rows) + 1)
    entries = np.concatenate(closeness).ravel(), np.concatenate(nearest).ravel(), starts
    graph = csr_array(entries, shape=(len(rows), len(rows)))

    def within(subsets: NDArray) -> NDArray:
        return ((graph @ subsets.T) * subsets.T).sum(0)

    return _is_extreme(within, count, len(rows), RELATED_RATE, generator)


def differ_in_classes(scores: NDArray, count: int, generator: np.random.Generator) -> bool:
    """Test whether a classifier's mean scores, [rows, classes], differ for the first rows."""
    centred = scores - scores.mean(0, dtype=np.float64)

    def shift(subsets: NDArray) -> NDArray:
        return ((subsets @ centred) ** 2).sum(1)

    return _is_extreme(shift, count, len(scores), CLASS_MIX_RATE, generator)


def differ_in_clearness(scores: NDArray, count: int, generator: np.random.Generator) -> bool:
    """Test whether a classifier's best class leads by more, or by less, for the first rows."""
    if scores.shape[1] < 2:
        return False
    second, best = np.sort(scores, 1)[:, -2:].astype(np.float64).T
    lead = best - second - (best - second).mean()
    return _is_extreme(lambda own: abs(own @ lead), count, len(scores), CLEARNESS_RATE, generator)


def differ_in_features(rows: NDArray, count: int, generator: np.random.Generator) -> bool:
    """Test the energy distance between the first rows and the others."""
    rows = standardized(rows)
    distances = np.sqrt(_squared_distances(rows, rows), dtype=np.float64)

    def energy(subsets: NDArray) -> NDArray:
        weights = subsets / count - (1 - subsets) / (len(rows) - count)
        return -((weights @ distances) * weights).sum(1)

    return _is_extreme(energy, count, len(rows), ENERGY_RATE, generator)


def source_scores(source: NDArray, labels: NDArray[np.int64], rows: NDArray) -> NDArray:
    """Score `rows` with a ridge classifier of the source, each domain on its own scale."""
    source = standardized(source)
    targets = (labels[:, None] == np.unique(labels)).astype(np.float32)
    targets -= targets.mean(0)
    is_wide = source.shape[1] > len(source)
    gram = source @ source.T if is_wide else source.T @ source
    gram[np.diag_indices_from(gram)] += len(source)  # as heavy as the data, which suits a shift
    if is_wide:
        return standardized(rows) @ (source.T @ np.linalg.solve(gram, targets))
    return standardized(rows) @ np.linalg.solve(gram, source.T @ targets)


def standardized(rows: NDArray) -> NDArray[np.float32]:
    """Copy the rows, with mean 0 and deviation 1 in each column that varies."""
    centred = np.subtract(rows, rows.mean(0, dtype=np.float64), dtype=np.float32)
    spread = np.sqrt(np.einsum("ij,ij->j", centred, centred, dtype=np.float64) / len(rows))
    centred /= np.where(spread > 0, spread, 1)
    return centred


def _squared_distances(some: NDArray, rows: NDArray) -> NDArray[np.float32]:
    lengths = [np.einsum("ij,ij->i", part, part) for part in (some, rows)]
    return np.maximum(lengths[0][:, None] + lengths[1] - 2 * (some @ rows.T), 0)


def _is_extreme(
    statistic: Statistic, count: int, rows: int, rate: float, generator: np.random.Generator
) -> bool:
    """Say whether the p-value is at most `rate`. Most random subsets are cleared by one batch."""
    first = (np.arange(rows) < count).astype(np.float64)
    observed = statistic(first[None])[0]
    observed -= 1e-9 * (1 + abs(observed))  # rounding must not break a tie
    as_large = 1
    for start in range(0, SHUFFLES, BATCH):
        subsets = generator.permuted(np.tile(first, (min(BATCH, SHUFFLES - start), 1)), axis=1)
        as_large += int((~(statistic(subsets) < observed)).sum())
        if as_large > round(rate * (SHUFFLES + 1)):
            return False
    return True
