"""Random calibration/test splits that never cut through a group (a patient, a lesion)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Splits:
    """Two disjoint masks, each [splits, rows]."""

    calibration: NDArray[np.bool_]
    test: NDArray[np.bool_]

    def with_calibration_rows(self, count: int) -> "Splits":
        """Append so many rows that calibrate in every split."""
        if not count:
            return self
        more = np.ones((len(self.test), count), dtype=bool)
        return Splits(np.hstack([self.calibration, more]), np.hstack([self.test, ~more]))


def group_codes(groups: NDArray[np.object_] | None, rows: int) -> NDArray[np.int64]:
    """Number the groups from 0. A row whose group is None or empty is a group of its own."""
    if groups is None:
        return np.arange(rows)
    codes: dict[object, int] = {}
    keys = ((row,) if group in (None, "") else group for row, group in enumerate(groups))
    return np.fromiter((codes.setdefault(key, len(codes)) for key in keys), np.int64, rows)


def one_per_group(codes: NDArray[np.int64], generator: np.random.Generator) -> NDArray[np.int64]:
    """A random row of each group: these are exchangeable with a random row of a new group."""
    return _draw_members(np.argsort(codes, kind="stable"), np.bincount(codes), generator)


def draw_splits(
    codes: NDArray[np.int64],
    repeats: int,
    generator: np.random.Generator,
    per_group: Literal["one", "all"] = "one",
) -> Splits:
    """Give half of the groups, rounded down, to calibration and the others to test.

    With `per_group="one"`, each split uses one row of each group, drawn afresh.
    """
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    calibration = np.empty((repeats, len(codes)), dtype=bool)
    test = np.empty_like(calibration)
    for split in range(repeats):
        chosen = np.zeros(len(sizes), dtype=bool)
        chosen[generator.choice(len(sizes), len(sizes) // 2, replace=False, shuffle=False)] = True
        calibration[split] = chosen[codes]
        test[split] = ~calibration[split]
        if per_group == "one" and len(sizes) < len(codes):
            used = np.zeros(len(codes), dtype=bool)
            used[_draw_members(order, sizes, generator)] = True
            calibration[split] &= used
            test[split] &= used
    return Splits(calibration, test)


def set_aside(
    codes: NDArray[np.int64], rows: int, generator: np.random.Generator
) -> NDArray[np.bool_]:
    """A mask of random whole groups: as many as hold `rows` rows on average, and at least one."""
    groups = int(codes.max()) + 1
    return generator.permutation(groups)[codes] < max(1, round(groups * rows / len(codes)))


def _draw_members(
    order: NDArray[np.int64], sizes: NDArray[np.int64], generator: np.random.Generator
) -> NDArray[np.int64]:
    return order[sizes.cumsum() - sizes + generator.integers(sizes)]
