"""DECOTA: deep co-training with task decomposition (Yang et al., ICCV 2021).

Two networks teach each other. One (f) sees the shots' labels and the other (g) the source's.
Each mixes its labelled samples with the pool samples that the other is confident about.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from cpjdot.data.samples import Task
from cpjdot.feeds.feed import Batch, Draw, Feed
from cpjdot.methods.base import Update
from cpjdot.methods.baselines.baseline import Baseline, in_one_pass
from cpjdot.methods.baselines.losses import (
    mix,
    mixing_share,
    mixup_losses,
    pseudo_labels,
    selected_mean,
)
from cpjdot.models.classifier import Classifier, Model
from cpjdot.settings import Settings
from cpjdot.settings.baselines import DecotaSettings


def student_losses(
    student: Classifier,
    labeled: Batch,
    pool: Tensor,
    taught: tuple[Tensor, Tensor],
    labeled_share: float,
) -> tuple[Tensor, Tensor]:
    """One network's cross-entropy, and its mixup loss on the rows its teacher is sure of.

    `taught` is the teacher's `pseudo_labels` for `pool`. Batches come in random order, so rows
    are paired by position.
    """
    labels, confident = taught
    logits, mixed_logits = in_one_pass(
        student, labeled.inputs, mix(labeled.inputs, pool, labeled_share)
    )
    mixed = mixup_losses(mixed_logits, labeled.labels, labels, labeled_share)
    return F.cross_entropy(logits, labeled.labels), selected_mean(mixed, confident)


class Decota(Baseline[DecotaSettings]):
    """`network` is f and `partner` is g.

    Each starts co-training from the labels it will no longer see: f is trained on the source,
    and g is a copy of it fine-tuned on the shots.
    """

    has_partner: Tensor

    def __init__(self, options: DecotaSettings, settings: Settings, task: Task, feed: Feed) -> None:
        super().__init__(options, settings, task, feed)
        self.partner = copy.deepcopy(self.network)
        self.register_buffer("has_partner", torch.tensor(False))
        self.fine_tuning_start = self.steps_in(self.options.source_fraction)
        self.co_training_start = self.fine_tuning_start + self.steps_in(self.options.shots_fraction)

    def new_network(self, **architecture: Any) -> Classifier:
        network = self.network_with_head(self.options.head)
        network.architecture = replace(network.architecture, members=2)
        return network

    def draws(self) -> dict[str, Draw]:
        pool = Draw("unlabeled", self.settings.train.batch_size)
        return {**self.labeled_draws(paired=True), "pool": pool}

    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        source, shots = batches["source"], batches["labeled"]
        if step == self.fine_tuning_start:
            self.partner.load_state_dict(self.network.state_dict())
            self.has_partner.fill_(True)
        if step < self.fine_tuning_start:
            yield Update({"source": F.cross_entropy(self.network(source.inputs), source.labels)})
        elif step < self.co_training_start:
            yield Update({"shots": F.cross_entropy(self.partner(shots.inputs), shots.labels)})
        else:
            yield self._co_train(source, shots, batches["pool"].inputs)

    def model(self) -> Model:
        return Model([self.network, self.partner if self.has_partner else self.network])

    def schedule_step(self, step: int) -> int:
        starts = (0, self.fine_tuning_start, self.co_training_start)
        return step - max(start for start in starts if start <= step)

    def _co_train(self, source: Batch, shots: Batch, pool: Tensor) -> Update:
        """The networks share no weights, so one update of the sum is an update of each."""
        with torch.no_grad():
            by_network = pseudo_labels(self.network(pool), self.options.confidence)
            by_partner = pseudo_labels(self.partner(pool), self.options.confidence)
        share = mixing_share(self.options.mixup_concentration)
        on_shots, shots_mixup = student_losses(self.network, shots, pool, by_partner, share)
        on_source, source_mixup = student_losses(self.partner, source, pool, by_network, 1 - share)
        return Update(
            {
                "shots": on_shots,
                "shots_mixup": shots_mixup,
                "source": on_source,
                "source_mixup": source_mixup,
            },
            {"agreement": (by_network[0] == by_partner[0]).float().mean()},
        )
