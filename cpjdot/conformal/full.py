"""Full conformal prediction with ridge heads, in which every label both trains and calibrates.

To try class y for a new sample, add that pair to the n labelled rows, and score each of the n + 1
rows with the head that was fitted without it. Nothing in this tells the new row from the others,
so its rank among them is uniform if y is right (Vovk, Gammerman and Shafer, 2005). The choice among
several heads is made afresh on the same n + 1 rows, and therefore costs no coverage either.

Rank-one updates give all of those fits in O(n · classes) a sample. Whatever goes into `Ridge.fit`
beside the rows themselves must not depend on those rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

# Added to each class's count, so that a class without labels stays possible.
PSEUDO_COUNT = 0.5
# Bounds a row's loss, so that one wrong label cannot choose the head.
LEAST_PROBABILITY = 1e-3
# The standard errors by which a challenger must beat the default heads.
SIGNIFICANCE = 2.0
# Scores this close in ratio are tied. A copy of a labelled row must not fall to rounding.
TIE = 1e-4
CHUNK_CELLS = 1 << 18


@dataclass(frozen=True)
class Ridge:
    """A ridge regression on one-hot labels, with p = softmax(output / T + β · log class count).

    `whitening` R has R Rᵀ = A⁻¹. `rows` [n, width] are the labelled features times R, and
    `left_out` [n, classes] their outputs when each is left out of the fit.
    """

    weights: Tensor
    whitening: Tensor
    rows: Tensor
    labels: Tensor
    left_out: Tensor
    counts: Tensor
    temperature: float
    prior_weight: float

    @classmethod
    def fit(
        cls,
        features: Tensor,
        labels: Tensor,
        *,
        gram: Tensor,
        moment: Tensor,
        counts: Tensor,
        temperature: float,
        prior_weight: float,
    ) -> Self:
        """Solve (`gram` + ZᵀZ) W = `moment` + ZᵀY. `counts` are of labels inside those two."""
        rows, onehot = features.double(), one_hot(labels, len(counts)).double()
        factor = torch.linalg.cholesky(gram.double() + rows.T @ rows)
        identity = torch.eye(len(factor), dtype=rows.dtype, device=rows.device)
        whitening = torch.linalg.solve_triangular(factor, identity, upper=False).T
        weights = whitening @ (whitening.T @ (moment.double() + rows.T @ onehot))
        whitened = rows @ whitening
        leverage = whitened.square().sum(1, keepdim=True)
        left_out = (rows @ weights - leverage * onehot) / (1 - leverage)
        weights, whitening, whitened, left_out, counts = (
            tensor.to(features.dtype)
            for tensor in (weights, whitening, whitened, left_out, counts + onehot.sum(0))
        )
        return cls(
            weights, whitening, whitened, labels, left_out, counts, temperature, prior_weight
        )

    def probabilities(self, features: Tensor) -> Tensor:
        return self.logits(features @ self.weights, self.counts).softmax(1)

    def left_out_probabilities(self) -> Tensor:
        """[n, classes]: each labelled row as the fit on the others sees it."""
        return self.logits(self.left_out, self.left_out_counts()).softmax(1)

    def left_out_counts(self) -> Tensor:
        return self.counts - one_hot(self.labels, len(self.counts))

    def left_out_losses(self) -> Tensor:
        return log_loss(self.left_out_probabilities().gather(1, self.labels[:, None])[:, 0])

    def logits(self, outputs: Tensor, counts: Tensor) -> Tensor:
        return outputs / self.temperature + self.prior_weight * (counts + PSEUDO_COUNT).log()


@dataclass(frozen=True)
class Score:
    """s(x, y) = −p_y, which ranks as 1 − p_y does and keeps the precision of small p.

    With `by_share`, p_y is divided by the share of class y. `conflicts` [classes, classes] weighs
    the other classes' probabilities, which are added.
    """

    by_share: bool = False
    conflicts: Tensor | None = None

    def __call__(self, probabilities: Tensor, counts: Tensor) -> Tensor:
        """[rows, classes], given the number of labels of each class."""
        scores = -probabilities * self.class_weights(counts, counts.sum(-1, keepdim=True))
        return scores if self.conflicts is None else scores + probabilities @ self.conflicts.T

    def class_weights(self, counts: Tensor, total: Tensor) -> Tensor:
        """For a row of each class, from the other rows' labels."""
        return (total + 1) / (counts + 1) if self.by_share else torch.ones_like(counts)


def choose(losses: Tensor, defaults: int) -> Tensor:
    """The head to use, from the rows' `losses` [heads, ..., rows]. The rows' order is irrelevant.

    That is the best of the first `defaults` heads, unless a later one beats it by more than noise.
    """
    chosen = losses[:defaults].sum(-1).argmin(0)
    if len(losses) == defaults or losses.shape[-1] < 2:
        return chosen
    gains = losses.take_along_dim(chosen[None, ..., None], 0) - losses[defaults:]
    assured, challenger = (gains.mean(-1) - SIGNIFICANCE * standard_error(gains)).max(0)
    return torch.where(assured > 0, challenger + defaults, chosen)


def rows_below(
    heads: Sequence[Ridge],
    features: Sequence[Tensor],
    *,
    defaults: int,
    score: Score,
    stratum: Tensor,
) -> Tensor:
    """[samples, classes]: how many labelled rows score below the sample, if it has that class.

    Each head has its own `features` of the samples. `stratum` [classes, n] marks the rows that
    rank each class.
    """
    refits = [_Refit(head, own, score) for head, own in zip(heads, features, strict=True)]
    below = stratum.new_empty((len(features[0]), len(stratum)), dtype=torch.int64)
    counted = stratum.to(features[0].dtype)
    step = max(1, CHUNK_CELLS // max(1, stratum.numel()))
    for first in range(0, len(below), step):
        chunk = slice(first, first + step)
        own = counted.new_empty((len(heads), *below[chunk].shape, stratum.shape[1] + 1))
        counts = [refit.rank(chunk, counted, out) for refit, out in zip(refits, own, strict=True)]
        chosen = choose(own.clamp_min_(LEAST_PROBABILITY).log_().neg_(), defaults)
        below[chunk] = torch.stack(counts).gather(0, chosen[None])[0]
    return below


def below_ties(scores: Tensor) -> Tensor:
    return scores - TIE * scores.abs()


def log_loss(probabilities: Tensor) -> Tensor:
    return probabilities.clamp_min(LEAST_PROBABILITY).log().neg()


def standard_error(values: Tensor) -> Tensor:
    return values.std(-1) / values.shape[-1] ** 0.5


def one_hot(labels: Tensor, classes: int) -> Tensor:
    return F.one_hot(labels, classes).float()


class _Refit:
    """One head, as each sample joins it with each class. Axes are [samples, classes, rows]."""

    def __init__(self, head: Ridge, features: Tensor, score: Score) -> None:
        self.head, self.score = head, score
        self.onehot = one_hot(head.labels, len(head.counts)).T.contiguous()
        left_out, others = head.left_out.T, head.left_out_counts().T.contiguous()
        self.logits = head.logits(left_out, others).contiguous()
        self.residuals = (self.onehot - left_out).contiguous()
        self.prior_gain = (1 + 1 / (others + PSEUDO_COUNT)) ** head.prior_weight
        # The count of a row's class, without that row and with the new one.
        own_counts = head.counts[head.labels] - 1 + self.onehot
        self.own_weights = -score.class_weights(own_counts, head.counts.sum())

        whitened = features @ head.whitening
        self.outputs = features @ head.weights
        self.overlaps = whitened @ head.rows.T
        slack = (1 - head.rows.square().sum(1)) * (1 + whitened.square().sum(1, keepdim=True))
        # How far a row's logits follow the new sample's residual, when that row is left out.
        self.pull = self.overlaps / (slack + self.overlaps.square()) / head.temperature
        self.probabilities = head.logits(self.outputs, head.counts).softmax(1)
        self.scores = below_ties(score(self.probabilities, head.counts))

    def rank(self, chunk: slice, stratum: Tensor, out: Tensor) -> Tensor:
        """Count the rows that score lower. `out` gets all n + 1 rows' p of their own class.

        This is where prediction spends its time, hence the work in place.
        """
        labels, conflicts = self.head.labels, self.score.conflicts
        pull, overlaps = self.pull[chunk, None], self.overlaps[chunk, None]
        logits = torch.addcmul(self.logits, pull * overlaps, self.residuals)
        before = logits.addcmul_(pull, self.outputs[chunk, :, None], value=-1).softmax(1)
        # The tried class moves only its own logit, so one softmax serves every class.
        added = torch.mul(pull.exp(), self.prior_gain, out=logits).sub_(1).mul_(before)
        own = before.gather(1, labels.expand(len(before), 1, -1))
        own = torch.addcmul(own, added, self.onehot, out=out[..., :-1])
        out[..., -1] = self.probabilities[chunk]
        clashing = None
        if conflicts is not None:
            clash = conflicts[labels].T
            clashing = (before * clash).sum(1, keepdim=True) + added * clash
        total = added.add_(1).clamp_min_(torch.finfo(added.dtype).eps)
        scores = torch.mul(own.div_(total), self.own_weights, out=before)
        if clashing is not None:
            scores.addcdiv_(clashing, total)
        return scores.lt_(self.scores[chunk, :, None]).mul_(stratum).sum(-1).long()
