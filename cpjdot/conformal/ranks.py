"""Where samples rank among the calibration rows. Sets at every level follow from that."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cpjdot.conformal.calibration import conformal_rank


@dataclass(frozen=True)
class Ranks:
    """With class y, a sample scores above `below` of `rows` calibration rows.

    All three arrays are [samples, classes].
    """

    probabilities: NDArray[np.float64]
    below: NDArray[np.int64]
    rows: NDArray[np.int64]

    @property
    def p_values(self) -> NDArray[np.float64]:
        return (self.rows + 1 - self.below) / (self.rows + 1)

    def sets(
        self, alpha: float, confidence: float | None = None, *, never_empty: bool = True
    ) -> NDArray[np.bool_]:
        """Each sample's set, as a mask. `never_empty` gives an empty one its likeliest class."""
        counts, where = np.unique(self.rows, return_inverse=True)
        ranks = np.array([conformal_rank(count, alpha, confidence) for count in counts.tolist()])
        sets = self.below < ranks[where].reshape(self.below.shape)
        if never_empty:
            empty = np.flatnonzero(~sets.any(1))
            sets[empty, self.probabilities[empty].argmax(1)] = True
        return sets

    @classmethod
    def among(
        cls,
        probabilities: NDArray[np.floating],
        scores: NDArray[np.floating],
        calibration: NDArray[np.floating],
        stratum: NDArray[np.bool_],
    ) -> Self:
        """Rank among fixed scores [n], of which `stratum` [classes, n] picks each class's."""
        below = [
            np.sort(calibration[picked]).searchsorted(column)
            for column, picked in zip(scores.T, stratum, strict=True)
        ]
        rows = np.broadcast_to(stratum.sum(1), scores.shape)
        return cls(probabilities.astype(np.float64), np.stack(below, axis=1), rows)

    @classmethod
    def among_each_other(
        cls,
        probabilities: NDArray[np.floating],
        scores: NDArray[np.floating],
        labels: NDArray[np.int64],
        stratum: NDArray[np.bool_],
    ) -> Self:
        """Rank each calibration row among the other calibration rows."""
        own = scores[np.arange(len(labels)), labels]
        every = cls.among(probabilities, scores, own, stratum)
        itself = stratum.T & (own[:, None] < scores)
        return cls(every.probabilities, every.below - itself, every.rows - stratum.T)
