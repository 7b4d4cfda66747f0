"""The model of `--config auto`: adapted heads, and the target's labels that train and rank."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.auto.adaptation import CHUNK_ROWS, HEADS_PER_RECIPE, Adaptation
from cpjdot.conformal.full import Ridge, Score, below_ties, choose, one_hot, rows_below
from cpjdot.conformal.ranks import Ranks

Features = NDArray[np.float32]
SAMPLES_AT_ONCE = 1024


@dataclass(frozen=True)
class View:
    """The target as one backbone sees it.

    `gram` and `moment` sum up the rows that only train. `points` are the rows that calibrate.
    """

    adaptation: Adaptation
    gram: Tensor
    moment: Tensor
    points: Tensor

    @classmethod
    def unlabeled(cls, adaptation: Adaptation) -> Self:
        moment = torch.zeros_like(adaptation.heads[0].moment)
        gram = torch.zeros_like(adaptation.source_gram)
        return cls(adaptation, gram, moment, adaptation.pool.points[:0])

    @property
    def width(self) -> int:
        return len(self.adaptation.projection.components)

    def project(self, features: Features) -> Tensor:
        return self.adaptation.projection(torch.tensor(features, device=self.gram.device))


@dataclass(frozen=True)
class AutoModel:
    """Heads on one or more views. The first `defaults` heads are those of the untuned recipe.

    If `full`, the rows that calibrate also train. `labels` are theirs, and `counts` [classes] are
    of the rows that only train. Methods take one matrix of features for each view.
    """

    views: tuple[View, ...]
    defaults: int
    counts: Tensor
    labels: Tensor
    full: bool

    @classmethod
    def unlabeled(cls, adaptations: Sequence[Adaptation]) -> Self:
        views = tuple(map(View.unlabeled, adaptations))
        counts = torch.zeros_like(views[0].moment[0])
        return cls(views, HEADS_PER_RECIPE, counts, counts[:0].long(), True)

    def trained(self, features: Sequence[Features], labels: NDArray[np.int64]) -> Self:
        """With more rows that only train. All of a view's heads share the first one's smoothing."""
        views = []
        onehot = one_hot(self._tensor(labels), len(self.counts))
        for view, matrix in zip(self.views, features, strict=True):
            first_head = replace(view.adaptation, heads=view.adaptation.heads[:1])
            gram, moment = view.gram, view.moment
            for start in range(0, len(labels), CHUNK_ROWS):
                chunk = slice(start, start + CHUNK_ROWS)
                [rows] = first_head.features(view.project(matrix[chunk]))
                gram, moment = gram + rows.T @ rows, moment + rows.T @ onehot[chunk]
            views.append(replace(view, gram=gram, moment=moment))
        return replace(self, views=tuple(views), counts=self.counts + onehot.sum(0))

    def calibrated(
        self, features: Sequence[Features], labels: NDArray[np.int64], *, full: bool
    ) -> Self:
        """With these rows to calibrate, in place of any earlier ones."""
        pairs = zip(self.views, features, strict=True)
        views = tuple(replace(view, points=view.project(matrix)) for view, matrix in pairs)
        return replace(self, views=views, labels=self._tensor(labels), full=full)

    def with_more_calibration(
        self, features: Sequence[Features], labels: NDArray[np.int64]
    ) -> Self:
        """Add these rows to those that calibrate."""
        views = tuple(
            replace(view, points=torch.cat([view.points, view.project(matrix)]))
            for view, matrix in zip(self.views, features, strict=True)
        )
        return replace(self, views=views, labels=torch.cat([self.labels, self._tensor(labels)]))

    def reduced(self, head: int) -> tuple[Self, int]:
        """The model of that head alone, and the position of its view."""
        at, own = self._places[head]
        view = self.views[at]
        adaptation = replace(view.adaptation, heads=(view.adaptation.heads[own],))
        return replace(self, views=(replace(view, adaptation=adaptation),), defaults=1), at

    def probabilities(self, features: Sequence[Features]) -> NDArray[np.float64]:
        """Those of `rank`, without the far greater work of ranking."""
        head = self._ridges[self.chosen]
        parts = [head.probabilities(rows[self.chosen]) for rows in self._chunks(features)]
        return torch.cat(parts).double().cpu().numpy()

    def rank(self, features: Sequence[Features], score: Score, stratum: NDArray[np.bool_]) -> Ranks:
        """Rank new samples. `stratum` [classes, n] marks the rows that calibrate each class."""
        head, parts = self._ridges[self.chosen], []
        for rows in self._chunks(features):
            probabilities = head.probabilities(rows[self.chosen])
            if self.full:
                marked = torch.tensor(stratum, device=probabilities.device)
                found = rows_below(
                    self._ridges, rows, defaults=self.defaults, score=score, stratum=marked
                )
            else:
                found = below_ties(score(probabilities, head.counts))
            parts.append((probabilities.double().cpu().numpy(), found.cpu().numpy()))
        outputs, below_or_scores = map(np.concatenate, zip(*parts, strict=True))
        if self.full:
            return Ranks(outputs, below_or_scores, np.broadcast_to(stratum.sum(1), outputs.shape))
        labels = self.labels.cpu().numpy()
        own = self._left_out(score)[1][np.arange(len(labels)), labels]
        return Ranks.among(outputs, below_or_scores, own, stratum)

    def rank_own_rows(self, score: Score, stratum: NDArray[np.bool_]) -> Ranks:
        """Each calibration row among the others, as a fit without it sees it."""
        return Ranks.among_each_other(*self._left_out(score), self.labels.cpu().numpy(), stratum)

    @cached_property
    def losses(self) -> Tensor:
        """[heads, n]: the log loss of each row that both trains and calibrates, when left out."""
        return torch.stack([ridge.left_out_losses() for ridge in self._ridges])

    @cached_property
    def chosen(self) -> int:
        """The head that the labelled rows choose. A new sample may tip a close choice."""
        return int(choose(self.losses, self.defaults))

    def _left_out(self, score: Score) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """The probabilities and scores of the calibration rows, from fits without them."""
        head = self._ridges[self.chosen]
        if self.full:
            probabilities, counts = head.left_out_probabilities(), head.left_out_counts()
        else:
            probabilities, counts = self._split_probabilities, head.counts
        return probabilities.cpu().numpy(), score(probabilities, counts).cpu().numpy()

    @cached_property
    def _split_probabilities(self) -> Tensor:
        """Of calibration rows that did not train. Every request ranks among these."""
        rows = self._features([view.points for view in self.views])[self.chosen]
        return self._ridges[self.chosen].probabilities(rows)

    def _chunks(self, features: Sequence[Features]) -> Iterator[list[Tensor]]:
        """Each head's features, for as many samples at a time as ranking has room for."""
        for start in range(0, max(len(features[0]), 1), SAMPLES_AT_ONCE):
            chunks = [matrix[start : start + SAMPLES_AT_ONCE] for matrix in features]
            yield self._features([v.project(c) for v, c in zip(self.views, chunks, strict=True)])

    def _features(self, points: Sequence[Tensor]) -> list[Tensor]:
        pairs = zip(self.views, points, strict=True)
        return [rows for view, own in pairs for rows in view.adaptation.features(own)]

    @cached_property
    def _places(self) -> list[tuple[int, int]]:
        counts = [len(view.adaptation.heads) for view in self.views]
        return [(at, own) for at, count in enumerate(counts) for own in range(count)]

    @cached_property
    def _ridges(self) -> list[Ridge]:
        training = slice(None if self.full else 0)
        features = self._features([view.points[training] for view in self.views])
        ridges = []
        for (at, own), rows in zip(self._places, features, strict=True):
            view, head = self.views[at], self.views[at].adaptation.heads[own]
            ridge = Ridge.fit(
                rows,
                self.labels[training],
                gram=view.adaptation.gram(head) + view.gram,
                moment=head.moment + view.moment,
                counts=self.counts,
                temperature=head.temperature,
                prior_weight=head.prior_weight,
            )
            ridges.append(ridge)
        return ridges

    def _tensor(self, labels: NDArray[np.int64]) -> Tensor:
        return torch.tensor(labels, device=self.counts.device)
