"""A reconstruction of IDMNE (Li, Li and Yu, Pattern Recognition 2024).

Inter-domain mixup with neighbourhood expansion. No formula or constant here has been checked
against the authors' text or code.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor
from torch.nn import functional as F

from cpjdot.data.samples import Task
from cpjdot.feeds.feed import Batch, Draw, Feed
from cpjdot.methods.base import Update
from cpjdot.methods.baselines.baseline import BALANCE, Baseline, in_one_pass
from cpjdot.methods.baselines.expanded_shots import ExpandedShots
from cpjdot.methods.baselines.losses import (
    mix,
    mixing_share,
    mixup_losses,
    pair_losses,
    pseudo_label_losses,
    pseudo_labels,
)
from cpjdot.models.classifier import Classifier
from cpjdot.models.inference import outputs
from cpjdot.settings import Settings
from cpjdot.settings.baselines import IdmneSettings


def negative_losses(logits: Tensor, confident: Tensor) -> Tensor:
    """NSR: −log(1 − p) of the least likely class, for each row that is not confident."""
    return ~confident * -(-logits.softmax(1).min(1).values).log1p()


def approaching_loss(
    pool_logits: Tensor, labels: Tensor, confident: Tensor, target_logits: Tensor, known: Tensor
) -> Tensor:
    """PA: confident pool rows should agree with the target rows whose `known` label is theirs."""
    pairs = pair_losses(pool_logits.softmax(1), target_logits.softmax(1), labels[:, None] == known)
    return (confident[:, None] * pairs).mean()


class Idmne(Baseline[IdmneSettings]):
    def __init__(self, options: IdmneSettings, settings: Settings, task: Task, feed: Feed) -> None:
        super().__init__(options, settings, task, feed)
        self.expanded = ExpandedShots(feed)

    def new_network(self, **architecture: Any) -> Classifier:
        return self.network_with_head(self.options.head)

    def draws(self) -> dict[str, Draw]:
        return {**self.labeled_draws(paired=True), "pool": self.pool_draw("weak", "strong")}

    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        options, network = self.options, self.network
        source, shots, pool = batches["source"], batches["labeled"], batches["pool"]
        epoch_length = math.ceil(len(self.task.unlabeled) / len(pool.rows))
        if step % epoch_length == 0:
            logits = outputs(network, self.feed.scan("unlabeled"))
            self.expanded.assign(*pseudo_labels(logits, options.confidence))

        target, known = self.expanded.draw(shots)
        sample_share = mixing_share(options.mixup_concentration)
        manifold_share = mixing_share(options.mixup_concentration)
        mixed_inputs = mix(source.inputs, target, sample_share)
        embeddings = in_one_pass(
            network.embed, source.inputs, target, shots.inputs, mixed_inputs, *pool.views
        )
        mixed_embeddings = mix(embeddings[0], embeddings[1], manifold_share)
        source_logits, target_logits, shot_logits, by_sample, weak, strong, by_manifold = (
            in_one_pass(network.classify, *embeddings, mixed_embeddings)
        )

        labels, confident = pseudo_labels(weak, options.confidence)
        mixup = {
            "sample_mixup": mixup_losses(by_sample, source.labels, known, sample_share),
            "manifold_mixup": mixup_losses(by_manifold, source.labels, known, manifold_share),
        }
        expansion = {
            "positive": pseudo_label_losses(strong, labels, confident).mean(),
            "negative": negative_losses(weak, confident).mean(),
            "approaching": approaching_loss(weak, labels, confident, target_logits, known),
        }
        yield Update(
            {
                "source": F.cross_entropy(source_logits, source.labels),
                "shots": F.cross_entropy(shot_logits, shots.labels),
                **{k: BALANCE * options.mixup_weight * rows.mean() for k, rows in mixup.items()},
                **{k: BALANCE * options.expansion_weight * term for k, term in expansion.items()},
            },
            {"confident": confident.float().mean(), "pseudo_labeled": self.expanded.count.float()},
        )
