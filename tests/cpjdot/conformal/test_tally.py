from itertools import combinations

import numpy as np
import pytest

from cpjdot.conformal import tally
from cpjdot.conformal.calibration import prediction_sets


@pytest.mark.parametrize("never_empty", [False, True])
@pytest.mark.parametrize("chunk_cells", [700, tally.CHUNK_CELLS])
def test_counts_equal_those_of_every_set_built_by_itself(never_empty, chunk_cells, monkeypatch):
    monkeypatch.setattr(tally, "CHUNK_CELLS", chunk_cells)
    generator = np.random.default_rng(0)
    scores, labels = generator.random((50, 5)).round(1), generator.integers(5, size=50)
    thresholds = generator.uniform(0.1, 0.4, (3, 6, 5)).round(1)
    thresholds[1, ::2, 3] = np.inf
    thresholds[2] = 0.3
    test = generator.random((6, 50)) < 0.5
    conflicts = np.zeros((5, 5), dtype=bool)
    conflicts[[0, 1, 1, 3], [1, 0, 3, 1]] = True

    by_class, by_size, conflicting = (
        np.zeros((3, 6, 5, 2)),
        np.zeros((3, 6, 6, 2)),
        np.zeros((3, 6)),
    )
    for level, split in np.ndindex(3, 6):
        sets = prediction_sets(scores, thresholds[level, split], never_empty=never_empty)
        for members, label in zip(sets[test[split]], labels[test[split]], strict=True):
            by_class[level, split, label, int(members[label])] += 1
            by_size[level, split, members.sum(), int(members[label])] += 1
            pairs = combinations(np.flatnonzero(members), 2)
            conflicting[level, split] += any(conflicts[pair] for pair in pairs)

    counted = tally.tally_sets(
        scores, labels, thresholds, test, never_empty=never_empty, conflicts=conflicts
    )
    np.testing.assert_array_equal(counted.by_class, by_class)
    np.testing.assert_array_equal(counted.by_size, by_size)
    np.testing.assert_array_equal(counted.conflicting, conflicting)
