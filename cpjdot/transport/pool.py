"""Transport between the classes and a whole pool, on any device, at a cost linear in the pool.

`neighbor_graphs` and `walk` give G, the chance that a random walk from a pool row ends in each
class. `couple` then spreads each row over the classes, at the cost that `class_cost` gives.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

# A larger pool is cut into interleaved blocks with a graph each, so that the cost stays linear.
BLOCK_ROWS = 4096
# Rows whose similarities are held at once.
CHUNK_ROWS = 1024
WALK_STEPS = 10
SIMILARITY_POWER = 3
LEAST_SIMILARITY = 1e-3
BALANCING_ITERATIONS = 20
LEAST_PROBABILITY = 1e-12


@dataclass(frozen=True)
class Graph:
    """A random walk's `steps` over the labelled rows, followed by the pool's `rows`."""

    rows: slice
    steps: Tensor

    @classmethod
    def of(cls, labeled: Tensor, pool: Tensor, rows: slice, neighbors: int) -> Self:
        points = torch.cat([labeled, pool[rows]])
        # A lone point is its own neighbour.
        nearest, ends = _nearest(points, max(1, min(neighbors, len(points) - 1)))
        starts = torch.arange(len(points), device=points.device)[:, None].expand_as(ends)
        edges = torch.stack([starts.flatten(), ends.flatten()])
        edges = torch.cat([edges, edges.flip(0)], dim=1)
        weights = (nearest.clamp_min(LEAST_SIMILARITY) ** SIMILARITY_POWER).flatten().repeat(2)
        degrees = weights.new_zeros(len(points)).index_add_(0, edges[0], weights)
        size = (len(points), len(points))
        steps = torch.sparse_coo_tensor(
            edges, weights / degrees[edges[0]], size, check_invariants=False
        )
        return cls(rows, steps.coalesce())

    def neighbors_mean(self, labeled: Tensor, pool: Tensor) -> Tensor:
        """For each of this graph's pool rows, the weighted mean of its neighbours' values."""
        # `steps @ values`, which torch's sparse product takes 15 times as long for on a CPU.
        ends, weights, values = (
            self.steps.indices()[1],
            self.steps.values(),
            torch.cat([labeled, pool]),
        )
        means = F.embedding_bag(ends, values, self._firsts, mode="sum", per_sample_weights=weights)
        return means[len(labeled) :]

    @cached_property
    def _firsts(self) -> Tensor:
        starts = self.steps.indices()[0]
        return torch.searchsorted(starts, torch.arange(len(self.steps), device=starts.device))


def neighbor_graphs(labeled: Tensor, pool: Tensor, *, neighbors: int) -> list[Graph]:
    """Graphs by cosine similarity that together hold each row of `pool` [rows, width] once.

    Each also holds all of `labeled` [labelled, width], which may have no rows. Edges go both ways.
    """
    blocks = -(-len(pool) // BLOCK_ROWS)
    return [
        Graph.of(labeled, pool, slice(first, None, blocks), neighbors) for first in range(blocks)
    ]


def walk(
    graphs: list[Graph], labels: Tensor, probabilities: Tensor, *, strength: float | Tensor
) -> Tensor:
    """G [rows, classes]: `probabilities` after repeatedly taking a share from their neighbours.

    The share is `strength`. `labels` [labelled, classes] are one-hot, and never change.
    """
    walked = probabilities.clone()
    for graph in graphs:
        own = spread = probabilities[graph.rows]
        for _ in range(WALK_STEPS):
            spread = own.lerp(graph.neighbors_mean(labels, spread), strength)
        walked[graph.rows] = spread
    return walked


def neighbor_agreement(graphs: list[Graph], labels: Tensor, probabilities: Tensor) -> Tensor:
    """Cohen's κ between the likeliest class of a pool row and that of a random neighbour."""
    votes = F.one_hot(probabilities.argmax(1), probabilities.shape[1]).to(probabilities)
    matches = [(g.neighbors_mean(labels, votes[g.rows]) * votes[g.rows]).sum() for g in graphs]
    observed, chance = torch.stack(matches).sum() / len(votes), votes.mean(0).square().sum()
    return ((observed - chance) / (1 - chance)).nan_to_num(0, neginf=0)


def class_cost(
    walked: Tensor, probabilities: Tensor, *, lambda_a: float | Tensor, lambda_cls: float | Tensor
) -> Tensor:
    """λ_a · (−log G) + λ_cls · (−log p), [rows, classes]."""
    geometry, miss = (-part.clamp_min(LEAST_PROBABILITY).log() for part in (walked, probabilities))
    return lambda_a * geometry + lambda_cls * miss


def couple(cost: Tensor, prior: Tensor, *, strength: float | Tensor) -> Tensor:
    """The coupling γ [rows, classes] of a pool with the classes. Each row sums to 1.

    With q the mean of its rows, γ minimises mean_j Σ_y γ_jy (cost_jy + log γ_jy) + ρ KL(q ‖ prior),
    where `strength` = ρ / (1 + ρ): 0 leaves the classes' shares free, and 1 meets `prior` exactly.
    """
    return balance((-cost).softmax(1).clamp_min(LEAST_PROBABILITY), prior, strength=strength)


def balance(probabilities: Tensor, prior: Tensor, *, strength: float | Tensor) -> Tensor:
    """Sinkhorn's iteration for `couple`, on the kernel `probabilities`."""
    weights, balanced = torch.ones_like(prior), probabilities.clone()
    for _ in range(BALANCING_ITERATIONS):
        weights = (weights * prior / balanced.mean(0)) ** strength
        torch.mul(probabilities, weights, out=balanced)
        balanced /= balanced.sum(1, keepdim=True)
    return balanced


def _nearest(points: Tensor, neighbors: int) -> tuple[Tensor, Tensor]:
    """The similarities and positions of each point's nearest others, both [points, neighbors]."""
    points = F.normalize(points - points.mean(0), dim=1)
    found = []
    for first in range(0, len(points), CHUNK_ROWS):
        similarities = points[first : first + CHUNK_ROWS] @ points.T
        similarities.diagonal(first).fill_(-torch.inf)
        found.append(similarities.topk(neighbors, dim=1))
    return torch.cat([each.values for each in found]), torch.cat([each.indices for each in found])
