"""Counts of test rows by class, set size and outcome, for many splits at once.

Thresholds differ little from split to split, so most labels are inside their set in every split or
in none. Only the labels in between are compared split by split. Rows go through in chunks, so
memory beyond the inputs is constant.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

CHUNK_CELLS = 1 << 24


@dataclass(frozen=True)
class Tally:
    """Numbers of test rows. A last axis of length 2 is (missed, covered).

    `by_class` is [levels, splits, classes, 2] and `by_size` is [levels, splits, classes + 1, 2].
    `conflicting` [levels, splits] counts the sets that hold two conflicting classes.
    """

    by_class: NDArray[np.int64]
    by_size: NDArray[np.int64]
    conflicting: NDArray[np.int64] | None


def tally_sets(
    scores: NDArray[np.float64],
    labels: NDArray[np.int64],
    thresholds: NDArray[np.float64],
    test: NDArray[np.bool_],
    *,
    never_empty: bool = False,
    conflicts: NDArray[np.bool_] | None = None,
) -> Tally:
    """Count what `calibration.prediction_sets` would give, without building every set.

    `scores` is [rows, classes], `thresholds` [levels, splits, classes] and `test` [splits, rows].
    """
    levels, splits, classes = thresholds.shape
    by_class = np.zeros((levels, splits, classes, 2), dtype=np.int64)
    by_size = np.zeros((levels, splits, classes + 1, 2), dtype=np.int64)
    conflicting = np.zeros((levels, splits), dtype=np.int64)
    by_label = np.ascontiguousarray(thresholds.transpose(0, 2, 1))
    step = max(1, CHUNK_CELLS // (splits * max(classes, 16)))
    for start in range(0, len(scores), step):
        chunk, label = scores[start : start + step], labels[start : start + step]
        tested = np.ascontiguousarray(test[:, start : start + step].T)
        cells = np.flatnonzero(tested)
        row, split = np.divmod(cells, splits)
        own = chunk[np.arange(len(chunk)), label][row]
        class_cell = split * classes + label[row]
        size_cell = split * (classes + 1)
        for level in range(levels):
            always = chunk <= thresholds[level].min(0)
            undecided = (chunk <= thresholds[level].max(0)) ^ always
            sizes = _set_sizes(chunk, by_label[level], always, undecided).take(cells)
            covered = own <= thresholds[level].take(class_cell)
            if never_empty:
                covered |= (sizes == 0) & (chunk.argmin(1) == label)[row]
                sizes = sizes.clip(min=1)
            _count(by_class[level], class_cell, covered)
            _count(by_size[level], size_cell + sizes, covered)
            if conflicts is not None:
                clashes = np.repeat(hold_conflict(always, conflicts)[:, None], splits, axis=1)
                open_rows = undecided.any(1) & ~clashes[:, 0]
                sets = chunk[open_rows, None] <= thresholds[level]
                clashes[open_rows] = hold_conflict(sets, conflicts)
                conflicting[level] += (clashes & tested).sum(0)
    return Tally(by_class, by_size, None if conflicts is None else conflicting)


def tally_masks(
    sets: NDArray[np.bool_], labels: NDArray[np.int64], conflicts: NDArray[np.bool_] | None = None
) -> Tally:
    """Count given sets [levels, rows, classes] as one split."""
    levels, rows, classes = sets.shape
    by_class = np.zeros((levels, 1, classes, 2), dtype=np.int64)
    by_size = np.zeros((levels, 1, classes + 1, 2), dtype=np.int64)
    for level, masks in enumerate(sets):
        covered = masks[np.arange(rows), labels]
        _count(by_class[level], labels, covered)
        _count(by_size[level], masks.sum(1), covered)
    if conflicts is None:
        return Tally(by_class, by_size, None)
    return Tally(by_class, by_size, np.array([[hold_conflict(m, conflicts).sum()] for m in sets]))


def hold_conflict(sets: NDArray[np.bool_], conflicts: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether each set [..., classes] holds two classes that conflict."""
    members = sets.reshape(-1, len(conflicts)).astype(np.float32)
    pairs = np.einsum("ij,ij->i", members @ conflicts.astype(np.float32), members)
    return pairs.reshape(sets.shape[:-1]) > 0


def _set_sizes(
    scores: NDArray[np.float64],
    by_label: NDArray[np.float64],
    always: NDArray[np.bool_],
    undecided: NDArray[np.bool_],
) -> NDArray[np.int32]:
    """Sizes [rows, splits], for thresholds `by_label` [classes, splits]."""
    cells = np.flatnonzero(undecided)
    row, label = np.divmod(cells, scores.shape[1])
    inside = scores.take(cells)[:, None] <= by_label[label]
    starts = row.searchsorted(np.arange(len(scores) + 1))
    ones, columns = np.ones(len(cells), dtype=np.int32), np.arange(len(cells))
    sum_by_row = csr_array((ones, columns, starts), shape=(len(scores), len(cells)))
    return sum_by_row @ inside + always.sum(1, dtype=np.int32, keepdims=True)


def _count(counts: NDArray[np.int64], cell: NDArray[np.int64], covered: NDArray[np.bool_]) -> None:
    counts += np.bincount(2 * cell + covered, minlength=counts.size).reshape(counts.shape)
