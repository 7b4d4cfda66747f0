"""Fit ridge heads on the source and the unlabelled target, and keep their normal equations.

A head minimises the squared error on the class-balanced source, the differences between neighbours
in the pool, and a ridge. CP-JDOT then alternates: couple the pool with the classes, and refit the
head to that coupling. The final head is drawn towards the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.auto.features import Kernel, Pool, Projection, head_features, pool_graphs
from cpjdot.auto.logistic import Logistic
from cpjdot.auto.views import Scaling
from cpjdot.conformal.full import Rows, one_hot
from cpjdot.models.precision import true_float32
from cpjdot.settings.auto import AutoSettings
from cpjdot.transport.pool import BLOCK_ROWS, Graph, class_cost, couple, walk

# A random part of a larger pool serves as well, and the model has to store it.
POOL_ROWS = BLOCK_ROWS
CHUNK_ROWS = 8192
LOGISTIC_ROWS = 4 * POOL_ROWS
HEADS_PER_RECIPE = 2  # under method.recipe=single
ROUNDS = 5
# The coupling weighs as much as this many labels while it is learnt.
COUPLING_WEIGHT = 100.0
COUPLING_TEMPERATURE = 0.1
WALK_STRENGTH = 0.8
BALANCING = 0.8


@dataclass(frozen=True)
class Head:
    """The weights of a head's terms, and `moment` [width, classes], their right-hand side.

    With a `logistic_weight`, the head corrects the source's logistic regression, whose log
    probabilities it adds with that weight.
    """

    source_weight: float
    graph_weight: float
    ridge: float
    smoothing: float
    temperature: float
    prior_weight: float
    moment: Tensor
    logistic_weight: float = 0.0


@dataclass(frozen=True)
class Adaptation:
    """One view's features, and the heads on them."""

    projection: Projection
    kernel: Kernel
    pool: Pool
    source_gram: Tensor
    graph_gram: Tensor
    heads: tuple[Head, ...]
    logistic: Logistic | None = None

    @classmethod
    @true_float32()
    def fit(
        cls,
        source: NDArray[np.float32],
        labels: NDArray[np.int64],
        pool: Tensor,
        recipes: Sequence[AutoSettings],
        *,
        classes: int,
        scaling: Scaling,
        generator: torch.Generator,
    ) -> Self:
        """`pool` holds at most `POOL_ROWS` rows, in random order, on the device to work on."""
        order = torch.randperm(len(source), generator=generator).numpy()
        drawn = order[:POOL_ROWS]
        scale = torch.from_numpy(scaling(source[drawn], labels[drawn], pool.cpu().numpy())).to(pool)
        sample = torch.from_numpy(source[drawn]).to(pool)
        projection = Projection.fit(sample, pool, scale, generator)
        points = projection(pool)
        kernel = Kernel.fit(projection(sample, source=True), points)
        own, graphs = kernel(points), pool_graphs(points)

        source_gram, source_moment = _source_terms(source, labels, classes, projection, kernel)
        terms = _Terms(source_gram, source_moment, len(source), head_features(own), graphs)
        heads = tuple(head for recipe in recipes for head in terms.heads(recipe))
        logistic = None
        if any(head.logistic_weight for head in heads):
            drawn = order[:LOGISTIC_ROWS]
            sample = projection(torch.from_numpy(source[drawn]).to(pool), source=True)
            logistic = Logistic.fit(sample, labels[drawn], points, classes)
        walked = Pool.fit(points, own, graphs)
        return cls(projection, kernel, walked, source_gram, terms.graph_gram, heads, logistic)

    def rows(self, points: Tensor) -> list[Rows]:
        """Return the target's `points` as each head takes them."""
        own = self.kernel(points)
        surroundings = self.pool.surroundings(points, own)
        rows = []
        for head in self.heads:
            features = head_features(own, surroundings, head.smoothing)
            if self.logistic is None or not head.logistic_weight:
                rows.append(Rows(features))
                continue
            start = self.logistic(points)
            # The labels' counts take the place of part of the class shares that `start` assumes.
            logits = start.log() - head.prior_weight * self.logistic.shares.log()
            rows.append(
                Rows(features, start, head.logistic_weight * logits - start / head.temperature)
            )
        return rows

    def gram(self, head: Head) -> Tensor:
        terms = self.source_gram, self.graph_gram
        return _gram(*terms, head.source_weight, head.graph_weight, head.ridge)


class _Terms:
    def __init__(
        self, gram: Tensor, moment: Tensor, source_rows: int, pool: Tensor, graphs: list[Graph]
    ) -> None:
        self.source_gram, self.source_moment, self.source_rows = gram, moment, source_rows
        self.pool, self.graphs = pool, graphs
        self.pool_gram = (pool.T @ pool / max(len(pool), 1)).double()
        self.graph_gram = _roughness(pool, graphs)

    def heads(self, recipe: AutoSettings) -> tuple[Head, ...]:
        """Make heads for different kinds of task. The labels find out which suit theirs.

        The sharp head is for classes that form clusters. The others leave the coupling out, and
        lean on the classes' counts. The loose one is for a target that differs much from the
        source, and the logistic one for classes that overlap. The recipe `single` has a cautious
        head in place of those two, which holds closer to the source.
        """
        # A source row counts for at most a label, and a pool row must not bend the head to itself.
        source = min(recipe.source_weight, self.source_rows)
        graph = min(recipe.graph_weight, len(self.pool) / 8)
        moment = source * self.source_moment.double()
        if self.graphs and recipe.coupling:
            gram = _gram(self.source_gram, self.graph_gram, source, graph, recipe.ridge)
            moment = moment.lerp(gram @ self._coupled(gram, moment, recipe), recipe.coupling)
        sharp = Head(source, graph, recipe.ridge, recipe.smoothing, 0.12, 0.0, moment.float())

        def smooth(source: float, prior_weight: float) -> Head:
            terms = source, 4 * graph, 20 * recipe.ridge, recipe.smoothing / 2
            return Head(*terms, 0.2, prior_weight, source * self.source_moment)

        if recipe.recipe == "single":
            return sharp, smooth(7 / 3 * source, 0.7)
        nothing = torch.zeros_like(sharp.moment)
        logistic = Head(0.0, 0.0, 3.0, 0.0, 1 / 3, 0.5, nothing, logistic_weight=0.6)
        return sharp, smooth(source / 6, 0.3), logistic

    def _coupled(self, gram: Tensor, moment: Tensor, recipe: AutoSettings) -> Tensor:
        """The weights that CP-JDOT ends with, when it has no label of the target."""
        weight = min(COUPLING_WEIGHT, len(self.pool))
        weights = torch.cholesky_solve(moment, torch.linalg.cholesky(gram))
        factor = torch.linalg.cholesky(gram + weight * self.pool_gram)
        equal = self.pool.new_full(moment.shape[1:], 1 / moment.shape[1])
        for _ in range(ROUNDS):
            probabilities = (self.pool @ weights.float() / COUPLING_TEMPERATURE).softmax(1)
            walked = walk(self.graphs, probabilities[:0], probabilities, strength=WALK_STRENGTH)
            cost = class_cost(
                walked, probabilities, lambda_a=recipe.lambda_a, lambda_cls=recipe.lambda_cls
            )
            coupling = couple(cost, equal, strength=BALANCING)
            taught = weight / len(self.pool) * (self.pool.T @ coupling)
            weights = torch.cholesky_solve(moment + taught, factor)
        return weights


def _gram(
    source: Tensor, graph: Tensor, source_weight: float, graph_weight: float, ridge: float
) -> Tensor:
    gram = source_weight * source.double() + graph_weight * graph.double()
    gram.diagonal().add_(ridge)
    return gram


def _source_terms(
    source: NDArray[np.float32],
    labels: NDArray[np.int64],
    classes: int,
    projection: Projection,
    kernel: Kernel,
) -> tuple[Tensor, Tensor]:
    """ZᵀZ and ZᵀY, with weights that sum to 1 and give each class the same share."""
    weights = 1 / np.bincount(labels)[labels]
    weights = (weights / weights.sum()).astype(np.float32)
    gram = moment = kernel.mixing.new_zeros(())
    for start in range(0, len(source), CHUNK_ROWS):
        rows, own_labels, own_weights = (
            torch.tensor(part[start : start + CHUNK_ROWS], device=gram.device)
            for part in (source, labels, weights)
        )
        features = head_features(kernel(projection(rows, source=True)))
        weighted = features.T * own_weights
        gram, moment = gram + weighted @ features, moment + weighted @ one_hot(own_labels, classes)
    return gram, moment


def _roughness(pool: Tensor, graphs: list[Graph]) -> Tensor:
    """G, with wᵀGw half the mean squared change of the output over one step of the walk."""
    if not graphs:
        return pool.new_zeros(pool.shape[1], pool.shape[1])
    [graph] = graphs
    arrivals = graph.steps.T @ pool.new_ones(len(pool), 1)
    gram = pool.T @ ((1 + arrivals) / 2 * pool - graph.neighbors_mean(pool[:0], pool))
    return (gram + gram.T) / (2 * len(pool))
