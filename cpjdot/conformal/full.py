"""Full conformal prediction with ridge heads, in which every label both trains and calibrates.

To try class y for a new sample, add that pair to the n labelled rows, and score each of the n + 1
rows with the head that was fitted without it. Nothing in this tells the new row from the others,
so its rank among them is uniform if y is right (Vovk, Gammerman and Shafer, 2005). Several heads
are weighed afresh on the same n + 1 rows, and therefore cost no coverage either.

Rank-one updates give all of those fits in O(n · classes) a sample. Whatever goes into `Ridge.fit`
beside the rows themselves must not depend on those rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional as F

# Added to each class's count, so that a class without labels stays possible.
PSEUDO_COUNT = 0.5
# Bounds a row's loss, so that one wrong label cannot decide the heads' weights.
LEAST_PROBABILITY = 1e-3
# The standard errors by which a challenger must beat the default heads.
SIGNIFICANCE = 2.0
# Scores this close in ratio are tied. A copy of a labelled row must not fall to rounding.
TIE = 1e-4
CHUNK_CELLS = 1 << 19

# From the rows' losses [heads, ..., rows] to the heads' weights [heads, ...], which sum to 1.
Weigh = Callable[[Tensor], Tensor]


class Rows(NamedTuple):
    """Samples as one head takes them.

    The head corrects the fixed outputs `start` [rows, classes] with its `features` [rows, width].
    `offset` [rows, classes] is added to its logits.
    """

    features: Tensor
    start: Tensor | float = 0.0
    offset: Tensor | float = 0.0


@dataclass(frozen=True)
class Ridge:
    """A ridge regression on one-hot labels.

    Its probabilities are softmax(output / T + offset + β · log class count). `whitening` R has
    R Rᵀ = A⁻¹. `rows` [n, width] are the labelled features times R, and `left_out` [n, classes]
    their outputs when each is left out of the fit.
    """

    weights: Tensor
    whitening: Tensor
    rows: Tensor
    labels: Tensor
    left_out: Tensor
    offset: Tensor | float
    counts: Tensor
    temperature: float
    prior_weight: float

    @classmethod
    def fit(
        cls,
        rows: Rows,
        labels: Tensor,
        *,
        gram: Tensor,
        moment: Tensor,
        counts: Tensor,
        temperature: float,
        prior_weight: float,
    ) -> Self:
        """Solve (`gram` + ZᵀZ) W = `moment` + Zᵀ(Y − start). Those two hold `counts` labels."""
        features, onehot = rows.features.double(), one_hot(labels, len(counts)).double()
        targets = onehot - rows.start
        factor = torch.linalg.cholesky(gram.double() + features.T @ features)
        identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
        whitening = torch.linalg.solve_triangular(factor, identity, upper=False).T
        weights = whitening @ (whitening.T @ (moment.double() + features.T @ targets))
        whitened = features @ whitening
        leverage = whitened.square().sum(1, keepdim=True)
        left_out = rows.start + (features @ weights - leverage * targets) / (1 - leverage)
        weights, whitening, whitened, left_out, counts = (
            tensor.to(rows.features.dtype)
            for tensor in (weights, whitening, whitened, left_out, counts + onehot.sum(0))
        )
        scaling = temperature, prior_weight
        return cls(weights, whitening, whitened, labels, left_out, rows.offset, counts, *scaling)

    def outputs(self, rows: Rows) -> Tensor:
        return rows.start + rows.features @ self.weights

    def probabilities(self, rows: Rows) -> Tensor:
        return self._logits(self.outputs(rows), rows.offset, self.counts).softmax(1)

    def left_out_logits(self) -> Tensor:
        """Return [n, classes]: each labelled row as the fit on the others sees it."""
        return self._logits(self.left_out, self.offset, self.left_out_counts())

    def left_out_counts(self) -> Tensor:
        return self.counts - one_hot(self.labels, len(self.counts))

    def left_out_losses(self) -> Tensor:
        return log_loss(self.left_out_logits().softmax(1).gather(1, self.labels[:, None])[:, 0])

    def _logits(self, outputs: Tensor, offset: Tensor | float, counts: Tensor) -> Tensor:
        prior = self.prior_weight * (counts + PSEUDO_COUNT).log()
        return outputs / self.temperature + offset + prior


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


def average(losses: Tensor, earlier: Tensor) -> Tensor:
    """Weigh every head by its `evidence`, added to the `earlier` evidence [heads] of other rows."""
    return (evidence(losses).movedim(0, -1) + earlier).softmax(-1).movedim(-1, 0)


def average_left_out(losses: Tensor, earlier: Tensor) -> Tensor:
    """Return [heads, rows]: the weights of `average`, without each row's own loss in turn."""
    own = _evidence_per_loss(losses) * losses
    return ((evidence(losses) + earlier)[:, None] - own).softmax(0)


def evidence(losses: Tensor) -> Tensor:
    """Return each head's log weight, −2 · summed loss / √rows.

    Luck moves a sum by about √rows, so heads that differ by no more than luck keep similar weights.
    """
    return _evidence_per_loss(losses) * losses.sum(-1)


def _evidence_per_loss(losses: Tensor) -> float:
    return -2 / max(losses.shape[-1], 1) ** 0.5


def choose(losses: Tensor, defaults: int) -> Tensor:
    """Give all the weight to one head.

    That is the best of the first `defaults` heads, unless a later one beats it by more than noise.
    """
    chosen = losses[:defaults].sum(-1).argmin(0)
    if len(losses) > defaults and losses.shape[-1] > 1:
        gains = losses.take_along_dim(chosen[None, ..., None], 0) - losses[defaults:]
        assured, challenger = (gains.mean(-1) - SIGNIFICANCE * standard_error(gains)).max(0)
        chosen = torch.where(assured > 0, challenger + defaults, chosen)
    return F.one_hot(chosen, len(losses)).movedim(-1, 0).to(losses)


def rows_below(
    heads: Sequence[Ridge], samples: Sequence[Rows], *, weigh: Weigh, score: Score, stratum: Tensor
) -> Tensor:
    """Count the labelled rows that score below each sample, if it has each class.

    Each head has its own form of the `samples`. `stratum` [classes, n] marks the rows that rank
    each class. A score is linear in the probabilities, so the heads' scores are averaged in their
    place. Returns [samples, classes].
    """
    refits = [_Refit(head, own, score) for head, own in zip(heads, samples, strict=True)]
    labels, counts = heads[0].labels, heads[0].counts
    # The count of a row's class, without that row and with the new one.
    own_weights = -score.class_weights(counts[labels] - 1 + refits[0].onehot, counts.sum())
    below = stratum.new_empty((len(samples[0].features), len(stratum)), dtype=torch.int64)
    counted = stratum.to(counts.dtype)
    step = max(1, CHUNK_CELLS // max(1, stratum.numel() * len(heads)))
    for first in range(0, len(below), step):
        chunk = slice(first, first + step)
        own = counted.new_empty((len(heads), *below[chunk].shape, stratum.shape[1] + 1))
        clashes = [refit.fill(chunk, out) for refit, out in zip(refits, own, strict=True)]
        weights = weigh(log_loss(own))
        scores = own.mul_(weights[..., None]).sum(0)[..., :-1].mul_(own_weights)
        for weight, clash in zip(weights, clashes, strict=True):
            if clash is not None:
                scores.addcmul_(weight[..., None], clash)
        new = (weights * torch.stack([refit.scores[chunk] for refit in refits])).sum(0)
        below[chunk] = scores.lt_(below_ties(new)[..., None]).mul_(counted).sum(-1).long()
    return below


def below_ties(scores: Tensor) -> Tensor:
    return scores - TIE * scores.abs()


def log_loss(probabilities: Tensor) -> Tensor:
    return probabilities.clamp_min(LEAST_PROBABILITY).log_().neg_()


def standard_error(values: Tensor) -> Tensor:
    return values.std(-1) / values.shape[-1] ** 0.5


def one_hot(labels: Tensor, classes: int) -> Tensor:
    return F.one_hot(labels, classes).float()


class _Refit:
    """One head, as each sample joins it with each class. Axes are [samples, classes, rows]."""

    def __init__(self, head: Ridge, samples: Rows, score: Score) -> None:
        self.head, self.conflicts = head, score.conflicts
        self.onehot = one_hot(head.labels, len(head.counts)).T.contiguous()
        self.logits = head.left_out_logits().T.contiguous()
        self.residuals = (self.onehot - head.left_out.T).contiguous()
        others = head.left_out_counts().T.contiguous()
        self.prior_gain = (1 + 1 / (others + PSEUDO_COUNT)) ** head.prior_weight

        whitened = samples.features @ head.whitening
        self.outputs = head.outputs(samples)
        self.overlaps = whitened @ head.rows.T
        slack = (1 - head.rows.square().sum(1)) * (1 + whitened.square().sum(1, keepdim=True))
        # How far a row's logits follow the new sample's residual, when that row is left out.
        self.pull = self.overlaps / (slack + self.overlaps.square()) / head.temperature
        self.probabilities = head.probabilities(samples)
        self.scores = score(self.probabilities, head.counts)

    def fill(self, chunk: slice, out: Tensor) -> Tensor | None:
        """Write all n + 1 rows' probability of their own class into `out`.

        Returns the n labelled rows' penalty for conflicts, if the score has one. This is where
        prediction spends its time, hence the work in place.
        """
        labels = self.head.labels
        pull, overlaps = self.pull[chunk, None], self.overlaps[chunk, None]
        logits = torch.addcmul(self.logits, pull * overlaps, self.residuals)
        before = logits.addcmul_(pull, self.outputs[chunk, :, None], value=-1).softmax(1)
        # The tried class moves only its own logit, so one softmax serves every class.
        added = torch.mul(pull.exp(), self.prior_gain, out=logits).sub_(1).mul_(before)
        own = before.gather(1, labels.expand(len(before), 1, -1))
        own = torch.addcmul(own, added, self.onehot, out=out[..., :-1])
        out[..., -1] = self.probabilities[chunk]
        clashing = None
        if self.conflicts is not None:
            clash = self.conflicts[labels].T
            clashing = (before * clash).sum(1, keepdim=True) + added * clash
        total = added.add_(1).clamp_min_(torch.finfo(added.dtype).eps)
        own.div_(total)
        return None if clashing is None else clashing.div_(total)
