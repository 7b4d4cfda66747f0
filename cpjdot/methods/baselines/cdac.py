"""CDAC: cross-domain adaptive clustering (Li et al., CVPR 2021).

An adversarial clustering loss on pairs from the pool, with pseudo-labels and a consistency term.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from cpjdot.feeds.feed import Batch, Draw
from cpjdot.methods.base import Update
from cpjdot.methods.baselines.baseline import BALANCE, Baseline, in_one_pass, supervised_losses
from cpjdot.methods.baselines.losses import (
    pair_losses,
    pseudo_label_losses,
    pseudo_labels,
    reverse_gradient,
)
from cpjdot.models.classifier import Classifier
from cpjdot.settings.baselines import CdacSettings


def similar_pairs(embeddings: Tensor, top_k: int) -> Tensor:
    """sᵢⱼ: whether two rows have their `top_k` largest values in the same set of coordinates."""
    top_k = min(top_k, embeddings.shape[1])
    largest = torch.zeros_like(embeddings).scatter_(1, embeddings.topk(top_k).indices, 1)
    return largest @ largest.T == top_k


def clustering_loss(network: Classifier, weak: Tensor, strong: Tensor, top_k: int) -> Tensor:
    """L_aac, from two views' embeddings. The head raises the pairs' BCE; the rest lowers it."""
    first, second = (network.classify(reverse_gradient(z)).softmax(1) for z in (weak, strong))
    return -pair_losses(first, second, similar_pairs(weak.detach(), top_k)).mean()


def consistency_loss(first_logits: Tensor, second_logits: Tensor) -> Tensor:
    """The mean of ‖p − q‖² / K, with gradient through both views."""
    return F.mse_loss(first_logits.softmax(1), second_logits.softmax(1))


def ramp(step: int, length: int) -> float:
    """exp(−5·(1 − t/length)²), and 1 from step `length` on."""
    return 1.0 if step >= length else math.exp(-5 * (1 - step / length) ** 2)


class Cdac(Baseline[CdacSettings]):
    def new_network(self, **architecture: Any) -> Classifier:
        return self.network_with_head(self.options.head, hidden=None)

    def draws(self) -> dict[str, Draw]:
        return {**self.labeled_draws(), "pool": self.pool_draw("weak", "strong", "strong")}

    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        options, network = self.options, self.network
        yield Update(supervised_losses(network, batches["source"], batches["labeled"]))
        if step < self.steps_in(options.warmup_fraction):
            return

        weak, first, second = in_one_pass(network.embed, *batches["pool"].views)
        weak_logits, first_logits, second_logits = in_one_pass(
            network.classify, weak, first, second
        )
        labels, confident = pseudo_labels(weak_logits, options.confidence)
        clustering = clustering_loss(network, weak, first, options.top_k)
        weight = options.consistency_weight * ramp(step, self.steps_in(options.ramp_fraction))
        losses = {
            "clustering": options.clustering_weight * clustering,
            "pseudo_label": pseudo_label_losses(second_logits, labels, confident).mean(),
            "consistency": weight * consistency_loss(first_logits, second_logits),
        }
        yield Update(
            {name: BALANCE * loss for name, loss in losses.items()},
            {"confident": confident.float().mean()},
        )
