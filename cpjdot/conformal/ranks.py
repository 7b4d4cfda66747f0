"""Where samples rank among the calibration rows. Sets at every level follow from that."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpjdot.conformal.calibration import conformal_rank


@dataclass(frozen=True)
class Ranks:
    """For each sample and class, count the calibration scores that are lower.

    `below` is that count, out of the `rows` calibration rows of the class's stratum. Both are
    [samples, classes], like `probabilities`. `fallback` [samples] is the class that fills an empty
    set, where that is not the likeliest one.
    """

    probabilities: NDArray[np.float64]
    below: NDArray[np.int64]
    rows: NDArray[np.int64]
    fallback: NDArray[np.int64] | None = None

    @property
    def p_values(self) -> NDArray[np.float64]:
        return (self.rows + 1 - self.below) / (self.rows + 1)

    def sets(
        self, alpha: ArrayLike, confidence: float | None = None, *, never_empty: bool = True
    ) -> NDArray[np.bool_]:
        """Mark each sample's set. `alpha` is one miss rate, or one for each class."""
        alphas = np.broadcast_to(np.asarray(alpha, dtype=np.float64), self.below.shape[1:])
        sets = np.empty(self.below.shape, dtype=bool)
        for level in set(alphas.tolist()):
            own = alphas == level
            counts, where = np.unique(self.rows[:, own], return_inverse=True)
            ranks = np.array([conformal_rank(n, level, confidence) for n in counts.tolist()])
            below = self.below[:, own]
            sets[:, own] = below < ranks[where].reshape(below.shape)
        if never_empty:
            empty = np.flatnonzero(~sets.any(1))
            fallback = self.probabilities.argmax(1) if self.fallback is None else self.fallback
            sets[empty, fallback[empty]] = True
        return sets

    def take(self, rows: NDArray[np.integer] | NDArray[np.bool_]) -> Self:
        return replace(self, **{k: own[rows] for k, own in vars(self).items() if own is not None})

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        """Put the samples of one or more parts after each other."""
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(own) for own in fields if own[0] is not None))

    @classmethod
    def among(
        cls,
        probabilities: NDArray[np.floating],
        scores: NDArray[np.floating],
        calibration: NDArray[np.floating],
        stratum: NDArray[np.bool_],
    ) -> Self:
        """Rank among fixed scores [n], of which `stratum` [classes, n] picks each class's."""
        ordered: dict[bytes, NDArray[np.floating]] = {}  # most classes share their rows
        below = []
        for column, picked in zip(scores.T, stratum, strict=True):
            if (key := np.packbits(picked).tobytes()) not in ordered:
                ordered[key] = np.sort(calibration[picked])
            below.append(ordered[key].searchsorted(column))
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
