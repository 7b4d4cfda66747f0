"""Spreading class probabilities over a nearest-neighbour graph of the target."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

# A larger pool is cut into interleaved blocks with a graph each, so that the cost stays linear.
BLOCK_ROWS = 4096
ITERATIONS = 10
SIMILARITY_POWER = 3
LEAST_SIMILARITY = 1e-3


@dataclass(frozen=True)
class Graph:
    """A random walk over the shots, followed by the pool's `rows`. Edges go both ways."""

    rows: slice
    walk: Tensor

    @classmethod
    def of(cls, shots: Tensor, pool: Tensor, rows: slice, neighbors: int) -> Self:
        points = torch.cat([shots, pool[rows]])
        points = F.normalize(points - points.mean(0), dim=1)
        similarities = (points @ points.T).fill_diagonal_(-torch.inf)
        nearest, ends = similarities.topk(min(neighbors, len(points) - 1), dim=1)
        starts = torch.arange(len(points), device=points.device)[:, None].expand_as(ends)
        edges = torch.stack([starts.flatten(), ends.flatten()])
        edges = torch.cat([edges, edges.flip(0)], dim=1)
        weights = (nearest.clamp_min(LEAST_SIMILARITY) ** SIMILARITY_POWER).flatten().repeat(2)
        degrees = weights.new_zeros(len(points)).index_add_(0, edges[0], weights)
        size = (len(points), len(points))
        walk = torch.sparse_coo_tensor(
            edges, weights / degrees[edges[0]], size, check_invariants=False
        )
        return cls(rows, walk.coalesce())


def neighbor_graphs(shots: Tensor, pool: Tensor, *, neighbors: int) -> list[Graph]:
    """Graphs by cosine similarity that together hold each row of the pool once."""
    blocks = -(-len(pool) // BLOCK_ROWS)
    return [Graph.of(shots, pool, slice(first, None, blocks), neighbors) for first in range(blocks)]


def diffuse(
    graphs: list[Graph], shots: Tensor, pool: Tensor, *, strength: float | Tensor
) -> Tensor:
    """The pool's probabilities after repeatedly taking a share `strength` from their neighbours.

    `shots` are one-hot labels, and never change.
    """
    diffused = pool.clone()
    for graph in graphs:
        own = spread = pool[graph.rows]
        for _ in range(ITERATIONS):
            spread = own.lerp(_neighbors_mean(graph, shots, spread), strength)
        diffused[graph.rows] = spread
    return diffused


def neighbor_agreement(graphs: list[Graph], shots: Tensor, pool: Tensor) -> Tensor:
    """Cohen's κ between the likeliest class of a pool sample and that of a random neighbour."""
    votes = F.one_hot(pool.argmax(1), pool.shape[1]).to(pool)
    matches = [(_neighbors_mean(g, shots, votes[g.rows]) * votes[g.rows]).sum() for g in graphs]
    observed, chance = torch.stack(matches).sum() / len(pool), votes.mean(0).square().sum()
    return ((observed - chance) / (1 - chance)).nan_to_num(0, neginf=0)


def _neighbors_mean(graph: Graph, shots: Tensor, pool: Tensor) -> Tensor:
    return (graph.walk @ torch.cat([shots, pool]))[len(shots) :]
