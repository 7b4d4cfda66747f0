"""EFTL (He et al., AAAI 2024), in its fixed-label variant: it asks for no labels of its own.

A source model pseudo-labels the pool samples on which two clusterings agree. They join the
shots, and FixMME (FixMatch plus MME) trains on the result.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import MultivariateNormal
from torch.nn import functional as F

from cpjdot.data.samples import UNLABELED, Task
from cpjdot.feeds.feed import Batch, Draw, Feed
from cpjdot.methods.base import Update
from cpjdot.methods.baselines.baseline import BALANCE, Baseline, in_one_pass
from cpjdot.methods.baselines.expanded_shots import ExpandedShots
from cpjdot.methods.baselines.losses import pseudo_label_losses, pseudo_labels, selected_mean
from cpjdot.methods.baselines.mme import minimax_entropies
from cpjdot.models.classifier import COSINE_TEMPERATURE, Classifier
from cpjdot.models.inference import outputs
from cpjdot.settings import Settings
from cpjdot.settings.baselines import EftlSettings

KMEANS_ROUNDS = 3
COVARIANCE_RIDGE = 1e-6


def kmeans_logits(directions: Tensor, probabilities: Tensor) -> Tensor:
    """Logits of Pᵏᵐ: cosine k-means on unit vectors, from the probability-weighted means."""
    centres = F.normalize(probabilities.T @ directions, dim=1)
    for _ in range(KMEANS_ROUNDS):
        members = F.one_hot((directions @ centres.T).argmax(1), len(centres)).T
        means = F.normalize(members.to(directions.dtype) @ directions, dim=1)
        centres = means.where(members.any(1, keepdim=True), centres)
    return directions @ centres.T / COSINE_TEMPERATURE


def mixture_logits(directions: Tensor, probabilities: Tensor) -> Tensor:
    """Logits of Pᵍᵐ: a Gaussian mixture fitted in one pass, as the authors' code does.

    That code takes a second softmax for the weights, and leaves the covariances unweighted.
    """
    weights = probabilities.softmax(1)
    means = weights.T @ directions / weights.sum(0)[:, None]
    ridge = torch.diag(torch.full_like(means[0], COVARIANCE_RIDGE))

    def log_density(mean: Tensor) -> Tensor:
        centred = directions - mean
        covariance = centred.T @ centred / len(directions) + ridge
        # This form does not raise on NaN, which leaves a diverged run for the loop to report.
        factor, _ = torch.linalg.cholesky_ex(covariance)
        return MultivariateNormal(mean, scale_tril=factor, validate_args=False).log_prob(directions)

    return torch.stack([log_density(mean) for mean in means], 1) + weights.mean(0).log()


def likeliest_rows(logits: Tensor, count: int) -> Tensor:
    """A mask [rows, classes] of the `count` rows with the highest probability of each class."""
    rows = logits.log_softmax(1).topk(min(count, len(logits)), dim=0).indices
    return torch.zeros_like(logits, dtype=torch.bool).scatter_(0, rows, True)


def consistent_labels(embeddings: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
    """Pseudo-labels, and a mask of the rows that both clusterings put in a class's top κ."""
    rows, classes = logits.shape
    count = max(rows // (15 * classes), 5)
    directions, probabilities = F.normalize(embeddings.double(), dim=1), logits.double().softmax(1)
    by_kmeans = kmeans_logits(directions, probabilities)
    by_mixture = mixture_logits(directions, probabilities)
    agreed = likeliest_rows(by_kmeans, count) & likeliest_rows(by_mixture, count)
    return by_kmeans.where(agreed, -torch.inf).argmax(1), agreed.any(1)


class Eftl(Baseline[EftlSettings]):
    def __init__(self, options: EftlSettings, settings: Settings, task: Task, feed: Feed) -> None:
        super().__init__(options, settings, task, feed)
        self.expanded = ExpandedShots(feed)
        self.adaptation_start = self.steps_in(self.options.source_fraction)

    def new_network(self, **architecture: Any) -> Classifier:
        if self.options.head == "linear" or not self.task.has_images:
            return self.network_with_head(self.options.head)
        network = self.network_with_head("cosine", bias=True)
        for layer in (*network.hidden, network.head):
            if isinstance(layer, nn.Linear):
                nn.init.xavier_normal_(layer.weight)
                nn.init.zeros_(layer.bias)
        return network

    def draws(self) -> dict[str, Draw]:
        return {**self.labeled_draws(paired=True), "pool": self.pool_draw("weak", "strong")}

    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        source = batches["source"]
        if step < self.adaptation_start:
            yield Update({"source": self._source_loss(self.network(source.inputs), source)})
            return
        if step == self.adaptation_start and self.options.pseudo_labels:
            embeddings = outputs(self.network, self.feed.scan("unlabeled"), self.network.embed)
            with torch.no_grad():
                logits = self.network.classify(embeddings)
            self.expanded.assign(*consistent_labels(embeddings, logits))

        inputs, labels = self.expanded.draw(batches["labeled"])
        source_logits, target_logits = in_one_pass(self.network, source.inputs, inputs)
        yield Update(
            {
                "source": self._source_loss(source_logits, source),
                "shots": F.cross_entropy(target_logits, labels),
            },
            {"pseudo_labeled": self.expanded.count.float()},
        )
        yield self._pool_update(batches["pool"])

    def schedule_step(self, step: int) -> int:
        return step if step < self.adaptation_start else step - self.adaptation_start

    def _source_loss(self, logits: Tensor, source: Batch) -> Tensor:
        return F.cross_entropy(logits, source.labels, label_smoothing=self.options.label_smoothing)

    def _pool_update(self, pool: Batch) -> Update:
        options, network = self.options, self.network
        weak, strong = in_one_pass(network.embed, *pool.views)
        labels, confident = pseudo_labels(network.classify(weak.detach()), options.confidence)
        losses = {
            "pseudo_label": pseudo_label_losses(
                network.classify(strong), labels, confident, smoothing=options.label_smoothing
            ),
            "entropy": options.entropy_weight * minimax_entropies(network, weak),
        }
        remaining = self.expanded.labels[pool.rows] == UNLABELED
        return Update(
            {name: BALANCE * selected_mean(rows, remaining) for name, rows in losses.items()},
            {"confident": confident.float().mean()},
        )
