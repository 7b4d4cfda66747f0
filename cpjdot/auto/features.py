"""The features of the closed-form head: principal components, a kernel, and a walk on the pool."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from cpjdot.transport.pool import SIMILARITY_POWER, Graph, neighbor_graphs, walk

COMPONENTS = 256
POWER_ITERATIONS = 3
LANDMARKS = 600
SOURCE_LANDMARKS = 150
KERNEL_SHARPNESS = 2.0
KERNEL_JITTER = 1e-3
LINEAR_WEIGHT = 0.5
NEIGHBORS = 7
WALK_STRENGTH = 0.9
# Each domain is centred a quarter of the way to the other, since part of the gap between their
# means is due to their class shares.
CENTRING = 0.25
# Points this similar are one sample, if a backbone ran in half precision for one of them.
ITSELF = 0.999


@dataclass(frozen=True)
class Projection:
    """From a sample's features to a point on the unit sphere.

    A constant last coordinate keeps the distance from the centre, which a table of few columns
    cannot spare. Its `height` shrinks as the data fill more dimensions.
    """

    source_centre: Tensor
    target_centre: Tensor
    components: Tensor
    height: Tensor

    @classmethod
    def fit(cls, source: Tensor, pool: Tensor, scale: Tensor, generator: torch.Generator) -> Self:
        """`scale` divides each feature first. Without a pool, the source stands in for it."""
        pool = pool if len(pool) else source
        source_mean, pool_mean = source.mean(0), pool.mean(0)
        middle = (source_mean + pool_mean) / 2
        domains = [(rows - middle) / scale for rows in (source, pool)]
        directions = torch.cat([F.normalize(rows, dim=1) / len(rows) ** 0.5 for rows in domains])
        basis = _principal_subspace(directions, generator)
        spread = (directions @ basis).T @ (directions @ basis)
        dimensions = (spread.trace().square() / spread.square().sum()).nan_to_num(1)
        radius = (domains[1] @ basis).norm(dim=1).mean().clamp_min(torch.finfo(scale.dtype).eps)
        return cls(
            source_mean.lerp(pool_mean, CENTRING),
            pool_mean.lerp(source_mean, CENTRING),
            basis / scale[:, None] / radius,
            2 / dimensions,
        )

    def __call__(self, features: Tensor, *, source: bool = False) -> Tensor:
        centre = self.source_centre if source else self.target_centre
        reduced = (features - centre) @ self.components
        return F.normalize(torch.cat([reduced, self.height.expand(len(reduced), 1)], 1), dim=1)


@dataclass(frozen=True)
class Kernel:
    """A point itself, and Nyström features of a Gaussian kernel around `landmarks`."""

    landmarks: Tensor
    mixing: Tensor

    @classmethod
    def fit(cls, source: Tensor, pool: Tensor) -> Self:
        """The points come in random order."""
        landmarks = torch.cat([pool[: LANDMARKS - SOURCE_LANDMARKS], source])[:LANDMARKS]
        identity = torch.eye(len(landmarks), dtype=torch.float64, device=landmarks.device)
        gram = _gaussian(landmarks.double(), landmarks.double()) + KERNEL_JITTER * identity
        inverse = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), identity, upper=False)
        return cls(landmarks, inverse.T.to(landmarks.dtype))

    def __call__(self, points: Tensor) -> Tensor:
        return torch.cat(
            [LINEAR_WEIGHT * points, _gaussian(points, self.landmarks) @ self.mixing], 1
        )


@dataclass(frozen=True)
class Pool:
    """The pool's `points`, and the kernel features at which a walk from each ends on average."""

    points: Tensor
    walked: Tensor

    @classmethod
    def fit(cls, points: Tensor, features: Tensor, graphs: list[Graph]) -> Self:
        return cls(points, walk(graphs, features[:0], features, strength=WALK_STRENGTH))

    def surroundings(self, points: Tensor, features: Tensor) -> Tensor:
        """Where a walk ends that starts from each point. A tiny pool leaves `features` alone."""
        if len(self.points) < NEIGHBORS + 2 or not len(points):
            return features
        similarities, nearest = (points @ self.points.T).topk(NEIGHBORS + 2, dim=1)
        # A sample from the pool skips itself, so that it fares like a new one.
        others = torch.arange(NEIGHBORS + 1, device=points.device) + (similarities[:, :1] > ITSELF)
        similarities, nearest = similarities.gather(1, others), nearest.gather(1, others)
        # Counted from the first neighbour left out, so that rounding cannot make the result jump.
        weights = similarities.clamp_min(0) ** SIMILARITY_POWER
        weights = F.normalize(weights[:, :-1] - weights[:, -1:] + 1e-6, p=1, dim=1)
        return F.embedding_bag(nearest[:, :-1], self.walked, per_sample_weights=weights, mode="sum")


def pool_graphs(points: Tensor) -> list[Graph]:
    return neighbor_graphs(points[:0], points, neighbors=NEIGHBORS) if len(points) else []


def head_features(own: Tensor, surroundings: Tensor | None = None, smoothing: float = 0) -> Tensor:
    """Kernel features, turned by `smoothing` towards their surroundings, and a constant."""
    if surroundings is not None:
        own = F.normalize(own.lerp(surroundings, smoothing), dim=1) * own.norm(dim=1, keepdim=True)
    return F.pad(own, (0, 1), value=1)


def _gaussian(points: Tensor, others: Tensor) -> Tensor:
    return (KERNEL_SHARPNESS * (points @ others.T - 1)).exp()


def _principal_subspace(rows: Tensor, generator: torch.Generator) -> Tensor:
    """An orthonormal basis [width, components]. Which one is irrelevant to all that follows."""
    if rows.shape[1] <= COMPONENTS:
        return torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
    basis = torch.randn(rows.shape[1], COMPONENTS, generator=generator).to(rows)
    for _ in range(POWER_ITERATIONS):
        basis = torch.linalg.qr(rows.T @ (rows @ basis)).Q
    return basis
