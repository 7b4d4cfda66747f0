"""The model of `--config auto`: adapted heads, and the target's labels that train and rank."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.auto.adaptation import CHUNK_ROWS, HEADS_PER_RECIPE, Adaptation
from cpjdot.auto.views import Features
from cpjdot.conformal import full as conformal
from cpjdot.conformal.full import Ridge, Rows, Score, Weigh, below_ties, one_hot, rows_below
from cpjdot.conformal.ranks import Ranks
from cpjdot.models.precision import true_float32

SAMPLES_AT_ONCE = 1024


@dataclass(frozen=True)
class View:
    """One way to see the target. Its matrix is the named `inputs`, side by side.

    `gram` and `moment` sum up the rows that only train. `points` are the rows that calibrate.
    """

    adaptation: Adaptation
    gram: Tensor
    moment: Tensor
    points: Tensor
    name: str = "features"
    inputs: tuple[str, ...] = ("features",)

    @classmethod
    def unlabeled(cls, adaptation: Adaptation, name: str, inputs: tuple[str, ...]) -> Self:
        moment = torch.zeros_like(adaptation.heads[0].moment)
        gram = torch.zeros_like(adaptation.source_gram)
        return cls(adaptation, gram, moment, adaptation.pool.points[:0], name, inputs)

    @property
    def width(self) -> int:
        return len(self.adaptation.projection.components)

    @true_float32()
    def project(self, features: Features) -> Tensor:
        return self.adaptation.projection(torch.tensor(features, device=self.gram.device))

    @true_float32()
    def trained(self, features: Features, onehot: Tensor) -> Self:
        """Add rows that only train. All heads share the first one's smoothing of them."""
        gram, moment, heads = self.gram, self.moment, self.adaptation.heads
        for start in range(0, len(features), CHUNK_ROWS):
            chunk = slice(start, start + CHUNK_ROWS)
            by_head = self.adaptation.rows(self.project(features[chunk]))
            rows = by_head[0].features
            gram, moment = gram + rows.T @ rows, moment + rows.T @ onehot[chunk]
            heads = tuple(
                replace(head, moment=head.moment - rows.T @ own.start)
                if isinstance(own.start, Tensor)
                else head
                for head, own in zip(heads, by_head, strict=True)
            )
        adaptation = replace(self.adaptation, heads=heads)
        return replace(self, adaptation=adaptation, gram=gram, moment=moment)


@dataclass(frozen=True)
class AutoModel:
    """Heads on one or more views. Methods take one matrix of features for each view.

    If `full`, the rows that calibrate also train. `labels` are theirs, and `counts` [classes] are
    of the rows that only train.

    With `evidence`, the heads are averaged. It holds their log weights before the rows that
    calibrate have their say. Without it one head is chosen, with a preference for the first
    `defaults`.
    """

    views: tuple[View, ...]
    defaults: int
    counts: Tensor
    labels: Tensor
    full: bool
    evidence: Tensor | None = None

    @classmethod
    def unlabeled(cls, views: Sequence[View], *, averaged: bool) -> Self:
        counts = torch.zeros_like(views[0].moment[0])
        heads = sum(len(view.adaptation.heads) for view in views)
        evidence = counts.new_zeros(heads) if averaged else None
        return cls(tuple(views), HEADS_PER_RECIPE, counts, counts[:0].long(), True, evidence)

    def trained(self, features: Sequence[Features], labels: NDArray[np.int64]) -> Self:
        """Add rows that only train."""
        onehot = one_hot(self._tensor(labels), len(self.counts))
        pairs = zip(self.views, features, strict=True)
        views = tuple(view.trained(matrix, onehot) for view, matrix in pairs)
        return replace(self, views=views, counts=self.counts + onehot.sum(0))

    def calibrated(
        self, features: Sequence[Features], labels: NDArray[np.int64], *, full: bool
    ) -> Self:
        """Calibrate on these rows, in place of any earlier ones."""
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

    def with_head(self, head: int) -> tuple[Self, int]:
        """Return the model of that head alone, and the position of its view."""
        at, own = self._places[head]
        view = self.views[at]
        adaptation = replace(view.adaptation, heads=(view.adaptation.heads[own],))
        return replace(self, views=(replace(view, adaptation=adaptation),), defaults=1), at

    def with_views(self, kept: Sequence[int]) -> Self:
        """Return the model that averages only these views. It is as valid as the whole one."""
        assert self.evidence is not None
        heads = [head for view in kept for head, (at, _) in enumerate(self._places) if at == view]
        views = tuple(self.views[at] for at in kept)
        model = replace(self, views=views, evidence=self.evidence[heads])
        if "_ridges" in vars(self):  # each head is fitted by itself, so they need no refit
            vars(model)["_ridges"] = [self._ridges[head] for head in heads]
        return model

    @true_float32()
    def probabilities(self, features: Sequence[Features]) -> NDArray[np.float64]:
        """Return those of `rank`, without the far greater work of ranking."""
        return torch.cat(list(map(self._averaged, self._chunks(features)))).double().cpu().numpy()

    @true_float32()
    def rank(self, features: Sequence[Features], score: Score, stratum: NDArray[np.bool_]) -> Ranks:
        """Rank new samples. `stratum` [classes, n] marks the rows that calibrate each class."""
        parts, marked = [], torch.tensor(stratum, device=self.counts.device)
        for rows in self._chunks(features):
            probabilities = self._averaged(rows)
            if self.full:
                found = rows_below(
                    self._ridges, rows, weigh=self._weigh, score=score, stratum=marked
                )
            else:
                found = below_ties(score(probabilities, self.counts))
            parts.append((probabilities.double().cpu().numpy(), found.cpu().numpy()))
        outputs, below_or_scores = map(np.concatenate, zip(*parts, strict=True))
        if self.full:
            return Ranks(outputs, below_or_scores, np.broadcast_to(stratum.sum(1), outputs.shape))
        labels = self.labels.cpu().numpy()
        own = self._left_out(score)[1][np.arange(len(labels)), labels]
        return Ranks.among(outputs, below_or_scores, own, stratum)

    def rank_own_rows(self, score: Score, stratum: NDArray[np.bool_]) -> Ranks:
        """Rank each calibration row among the others, as a fit without it sees it."""
        return Ranks.among_each_other(*self._left_out(score), self.labels.cpu().numpy(), stratum)

    @cached_property
    def losses(self) -> Tensor:
        """[heads, n]: the log loss of each row that both trains and calibrates, when left out."""
        return torch.stack([ridge.left_out_losses() for ridge in self._ridges])

    @cached_property
    def weights(self) -> Tensor:
        """[heads], as the labelled rows set them. Each new sample moves them a little."""
        return self._weigh(self.losses)

    def view_weights(self) -> NDArray[np.float64]:
        views = [at for at, _ in self._places]
        return np.bincount(views, self.weights.cpu().numpy()).astype(np.float64)

    @property
    def _weigh(self) -> Weigh:
        if self.evidence is None:
            return partial(conformal.choose, defaults=self.defaults)
        return partial(conformal.average, earlier=self.evidence)

    def _averaged(self, rows: Sequence[Rows]) -> Tensor:
        each = [ridge.probabilities(own) for ridge, own in zip(self._ridges, rows, strict=True)]
        # One head after another, since `sum(0)` rounds a row by its place in the batch.
        return reduce(torch.add, map(torch.mul, self.weights, each))

    @true_float32()
    def _left_out(self, score: Score) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """Return the probabilities and scores of the calibration rows, from fits without them."""
        if self.full:
            weights = self.weights[:, None]
            if self.evidence is not None:
                weights = conformal.average_left_out(self.losses, self.evidence)
            each = torch.stack([ridge.left_out_logits().softmax(1) for ridge in self._ridges])
            probabilities = (weights[..., None] * each).sum(0)
            counts = self._ridges[0].left_out_counts()
        else:
            probabilities, counts = self._split_probabilities, self.counts
        return probabilities.cpu().numpy(), score(probabilities, counts).cpu().numpy()

    @cached_property
    def _split_probabilities(self) -> Tensor:
        """Of calibration rows that did not train. Every request ranks among these."""
        return self._averaged(self._rows([view.points for view in self.views]))

    def _chunks(self, features: Sequence[Features]) -> Iterator[list[Rows]]:
        """Yield each head's rows, for as many samples at a time as ranking has room for."""
        for start in range(0, max(len(features[0]), 1), SAMPLES_AT_ONCE):
            chunks = [matrix[start : start + SAMPLES_AT_ONCE] for matrix in features]
            yield self._rows([v.project(c) for v, c in zip(self.views, chunks, strict=True)])

    def _rows(self, points: Sequence[Tensor]) -> list[Rows]:
        pairs = zip(self.views, points, strict=True)
        return [rows for view, own in pairs for rows in view.adaptation.rows(own)]

    @cached_property
    def _places(self) -> list[tuple[int, int]]:
        """Each head's view, and its place within that view."""
        counts = [len(view.adaptation.heads) for view in self.views]
        return [(at, own) for at, count in enumerate(counts) for own in range(count)]

    @cached_property
    @true_float32()
    def _ridges(self) -> list[Ridge]:
        training = slice(None if self.full else 0)
        by_head = self._rows([view.points[training] for view in self.views])
        ridges = []
        for (at, own), rows in zip(self._places, by_head, strict=True):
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
