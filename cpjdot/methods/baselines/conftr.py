"""ConfTr: conformal training (Stutz et al., 2021), on the source and the shots.

Half of each batch calibrates a smooth threshold, and the other half's smooth sets are penalised.
The score is a conformity, log p: labels above the threshold are in the set.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from cpjdot.data.samples import Task
from cpjdot.errors import InputError
from cpjdot.feeds.feed import Batch, Draw, Feed
from cpjdot.methods.base import Update
from cpjdot.methods.baselines.baseline import Baseline
from cpjdot.models.classifier import Classifier
from cpjdot.settings import Settings
from cpjdot.settings.baselines import ConftrSettings


def comparator_layers(size: int) -> Iterator[list[tuple[int, int]]]:
    """Batcher's merge-exchange network, as layers of disjoint (lower, upper) wires.

    The names are those of Knuth's Algorithm 5.2.2M.
    """
    top = 2 ** (size - 1).bit_length() // 2
    p = top
    while p:
        q, r, d = top, 0, p
        while d:
            yield [(wire, wire + d) for wire in range(size - d) if wire & p == r]
            q, r, d = q // 2, p, q - p
        p //= 2


@cache
def _wiring(size: int, device: torch.device) -> list[tuple[Tensor, Tensor]]:
    """For each layer, every wire's partner and side: 1 if lower, −1 if upper, 0 if idle."""
    wiring = []
    for layer in comparator_layers(size):
        partners = list(range(size))
        for lower, upper in layer:
            partners[lower], partners[upper] = upper, lower
        indices = torch.tensor(partners)
        wiring.append((indices.to(device), (indices - torch.arange(size)).sign().to(device)))
    return wiring


def smooth_sort(scores: Tensor, dispersion: float) -> Tensor:
    """Ascending order, softly: each comparator blends its values and sorts its keys exactly."""
    keys, values = scores * (2 / dispersion), scores
    for partners, sides in _wiring(len(scores), scores.device):
        other_keys = keys.index_select(0, partners)
        disorder = (keys - other_keys) * sides
        values = values.lerp(values.index_select(0, partners), disorder.sigmoid())
        keys = other_keys.where(disorder > 0, keys)
    return values


def conformity_threshold(scores: Tensor, alpha: float, dispersion: float) -> Tensor:
    """τ: the smooth α(1 + 1/n) quantile of the true labels' scores, by the midpoint rule."""
    position = min(alpha * (1 + 1 / len(scores)), 1) * (len(scores) - 1)
    return smooth_sort(scores, dispersion)[math.floor(position) : math.ceil(position) + 1].mean()


def memberships(scores: Tensor, threshold: Tensor, temperature: float) -> Tensor:
    """Cₖ = σ((Eₖ − τ)/T)."""
    return ((scores - threshold) / temperature).sigmoid()


def size_loss(sets: Tensor, free_size: int) -> Tensor:
    """The mean of Ω = max(0, Σ Cₖ − κ)."""
    return (sets.sum(1) - free_size).relu().mean()


def class_loss(sets: Tensor, labels: Tensor, costs: Tensor) -> Tensor:
    """The mean of ℓ: costs[y, y] for leaving y out, and costs[y, k] for each other k let in."""
    errors = (F.one_hot(labels, sets.shape[1]) - sets).abs()
    return (costs[labels] * errors).sum(1).mean()


class Conftr(Baseline[ConftrSettings]):
    costs: Tensor

    def __init__(self, options: ConftrSettings, settings: Settings, task: Task, feed: Feed) -> None:
        super().__init__(options, settings, task, feed)
        costs = self.options.coverage_weight * torch.eye(len(task.classes))
        if task.conflicts is not None:
            costs += self.options.conflict_weight * torch.tensor(task.conflicts)
        elif self.options.conflict_weight:
            raise InputError(
                "method.conflict_weight is set, but no classes conflict. "
                "Give data.class_groups or data.conflicts, or set it to 0."
            )
        self.register_buffer("costs", costs, persistent=False)

    def new_network(self, **architecture: Any) -> Classifier:
        return self.network_with_head(self.options.head)

    def draws(self) -> dict[str, Draw]:
        return self.labeled_draws()

    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        options, source, shots = self.options, batches["source"], batches["labeled"]
        scores = self.network(torch.cat([source.inputs, shots.inputs])).log_softmax(1)
        labels = torch.cat([source.labels, shots.labels])
        own = scores.gather(1, labels[:, None]).flatten()

        # Alternate rows, so that both halves hold both domains.
        threshold = conformity_threshold(own[::2], options.alpha, options.dispersion)
        sets = memberships(scores[1::2], threshold, options.sigmoid_temperature)
        size = options.size_weight * size_loss(sets, options.free_size)
        on_source, on_shots = own.split([len(source.rows), len(shots.rows)])
        yield Update(
            {
                "conformal": (class_loss(sets, labels[1::2], self.costs) + size + 1e-8).log(),
                "source": -options.cross_entropy_weight * on_source.mean(),
                "shots": -options.cross_entropy_weight * on_shots.mean(),
            },
            {"threshold": threshold, "smooth_set_size": sets.sum(1).mean()},
        )
