"""ProML: prototype-based multi-level learning (Huang et al., IJCAI 2023).

One prototype per target class pulls in the pool (through transport) and the source. Two views of
the pool are aligned sample by sample and batch by batch.
"""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from cpjdot.data.samples import Task
from cpjdot.feeds.feed import Batch, Draw, Feed
from cpjdot.methods.base import Update
from cpjdot.methods.baselines.baseline import BALANCE, Baseline
from cpjdot.methods.baselines.losses import pseudo_label_losses, pseudo_labels
from cpjdot.models.averaging import update_average
from cpjdot.models.classifier import Classifier, Model
from cpjdot.settings import Settings
from cpjdot.settings.baselines import PromlSettings
from cpjdot.transport.sinkhorn import solve

# As shares of the warm-up (steps 20 and 60 of the published 100): when the prototypes gain
# momentum, and when the pool starts to move them.
MOMENTUM_START = 0.2
POOL_START = 0.6


def transport_labels(similarities: Tensor) -> Tensor:
    """oⱼ: the prototype that sends each sample the most mass. Cosines are [rows, classes]."""
    cost = 1 - similarities.detach().T
    return solve(cost, entropy_weight=1.0, marginal_penalty=1.0).plan.argmax(0)


def intra_domain_loss(similarities: Tensor, labels: Tensor) -> Tensor:
    """The mean cosine distance from each sample to the prototype of its label."""
    return 1 - similarities.gather(1, labels[:, None]).mean()


def batch_alignment_loss(first: Tensor, second: Tensor) -> Tensor:
    """Φ: how far the class correlation PᵀQ of two probability matrices is from diagonal."""
    correlation = first.T @ second
    # The floor is for classes that no sample of the batch takes.
    totals = torch.stack([correlation.sum(0), correlation.sum(1)]).clamp(min=1e-8)
    return 1 - (correlation.diagonal() / totals).mean()


def moved_prototypes(
    prototypes: Tensor, directions: Tensor, labels: Tensor, counted: Tensor, momentum: float
) -> Tensor:
    """Move each prototype towards the mean of its `counted` unit vectors, if it has any."""
    members = F.one_hot(labels, len(prototypes)).T.to(directions.dtype) * counted
    counts = members.sum(1, keepdim=True)
    means = members @ directions / counts.clamp(min=1)
    return F.normalize(means.lerp(prototypes, momentum), dim=1).where(counts > 0, prototypes)


class Proml(Baseline[PromlSettings]):
    prototypes: Tensor

    def __init__(self, options: PromlSettings, settings: Settings, task: Task, feed: Feed) -> None:
        super().__init__(options, settings, task, feed)
        self.average = copy.deepcopy(self.network).requires_grad_(False)
        self.register_buffer("prototypes", torch.zeros_like(self.network.head.weight))
        self.warmup = self.steps_in(self.options.warmup_fraction)

    def new_network(self, **architecture: Any) -> Classifier:
        return self.network_with_head(self.options.head)

    def draws(self) -> dict[str, Draw]:
        return {**self.labeled_draws(), "pool": self.pool_draw("weak", "strong")}

    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        options, source, shots = self.options, batches["source"], batches["labeled"]
        inputs = [source.inputs, shots.inputs, *batches["pool"].views]
        sizes = [len(batch) for batch in inputs]
        embeddings = self.network.embed(torch.cat(inputs))
        directions = F.normalize(embeddings, dim=1)
        source_logits, shot_logits, weak, strong = self.network.classify(embeddings).split(sizes)

        labels, confident = pseudo_labels(weak, options.confidence)
        terms = {
            "pseudo_label": pseudo_label_losses(strong, labels, confident).mean(),
            "batch": self._batch_loss(weak, strong, options.sharpening_temperature),
        }
        counted = confident & (step > POOL_START * self.warmup)
        if step > self.warmup:
            of_source, _, of_weak, of_strong = (directions @ self.prototypes.T).split(sizes)
            transported = transport_labels(of_weak)
            temperature, weight = options.prototype_temperature, options.prototype_weight
            terms |= {
                "intra_domain": weight * intra_domain_loss(of_strong, transported),
                "inter_domain": weight * F.cross_entropy(of_source / temperature, source.labels),
                "prototype_batch": self._batch_loss(of_weak, of_strong, temperature),
            }
            labels = labels.where(confident, transported)
            counted = confident | pseudo_labels(weak, options.transport_confidence)[1]
        yield Update(
            {
                "source": F.cross_entropy(source_logits, source.labels),
                "shots": F.cross_entropy(shot_logits, shots.labels),
                **{name: BALANCE * term for name, term in terms.items()},
            },
            {"confident": confident.float().mean()},
        )

        _, shot_directions, weak_directions, _ = directions.detach().split(sizes)
        self.prototypes = moved_prototypes(
            self.prototypes,
            torch.cat([shot_directions, weak_directions]),
            torch.cat([shots.labels, labels]),
            F.pad(counted, (len(shots.labels), 0), value=True),
            options.prototype_momentum if step >= MOMENTUM_START * self.warmup else 0.0,
        )
        # The decay starts low, or a short run's average would mostly be its random start.
        update_average(self.average, self.network, min(options.average_decay, step / (step + 9)))

    def model(self) -> Model:
        return Model([self.average])

    def _batch_loss(self, weak: Tensor, strong: Tensor, temperature: float) -> Tensor:
        first, second = (weak / temperature).softmax(1), (strong / temperature).softmax(1)
        return self.options.batch_weight * batch_alignment_loss(first, second)
