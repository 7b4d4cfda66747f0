"""Soft labels for the pool, and the target's class prior, from the averaged network."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cpjdot.feeds.feed import Feed
from cpjdot.methods.label_shift import estimate_prior, imbalance, shot_prior
from cpjdot.models.classifier import Classifier
from cpjdot.models.inference import evaluating, outputs
from cpjdot.settings.methods import CpjdotPlusSettings
from cpjdot.transport.pool import Graph, couple, neighbor_agreement, neighbor_graphs, walk

# Each safeguard goes from 0 to 1 as its statistic crosses a range, chosen on validation data.
TRUSTED_AGREEMENT = (0.45, 0.65)
SHIFTED_IMBALANCE = (0.4, 0.6)


class Teacher(nn.Module):
    """`labels` [pool, classes] and `prior` [classes], and two safeguards between 0 and 1.

    `trust` is how far neighbours in the pool share a class, and `shift` how far the pool's class
    shares are from the shots'. Both are judged once, before the network has learnt from the pool:
    afterwards its predictions would only confirm what it was taught.
    """

    labels: Tensor
    prior: Tensor
    shot_prior: Tensor
    trust: Tensor
    shift: Tensor

    def __init__(self, options: CpjdotPlusSettings, feed: Feed) -> None:
        super().__init__()
        self.options = options
        self.feed = feed
        self.graphs: list[Graph] = []
        classes = len(feed.task.classes)
        prior = torch.full((classes,), 1 / classes)
        if options.label_shift:
            prior = shot_prior(torch.tensor(feed.task.labeled.labels), classes)
        self.register_buffer("shot_prior", prior)
        self.register_buffer("prior", prior.clone())
        self.register_buffer("labels", prior.repeat(len(feed.task.unlabeled), 1))
        self.register_buffer("trust", torch.ones(()))
        self.register_buffer("shift", torch.zeros(()))

    def refresh(self, network: Classifier, *, first: bool) -> None:
        options = self.options
        pool = outputs(network, self.feed.scan("unlabeled"), network.features)
        if not self.graphs or self.feed.task.has_images:  # only a backbone moves the features
            shots = outputs(network, self.feed.scan("labeled"), network.features)
            self.graphs = neighbor_graphs(shots, pool, neighbors=options.neighbors)
        with evaluating(network):
            logits = network.classify(network.hidden(pool))
        shot_labels = F.one_hot(self.feed.labels("labeled"), len(self.prior)).to(logits)
        if first:
            self._judge(shot_labels, (logits + self.shot_prior.log()).softmax(1))

        estimate = estimate_prior(logits, self.shot_prior)
        self.prior.copy_(self.shot_prior.log().lerp(estimate.log(), self.shift).softmax(0))
        labels = (logits + self.prior.log()).softmax(1)
        labels = walk(self.graphs, shot_labels, labels, strength=options.diffusion * self.trust)
        power = 1 + (options.sharpening - 1) * self.trust
        strength = options.balancing * (1 - self.shift)
        self.labels.copy_(couple(-power * labels.log(), self.prior, strength=strength))

    def _judge(self, shot_labels: Tensor, probabilities: Tensor) -> None:
        agreement = neighbor_agreement(self.graphs, shot_labels, probabilities)
        self.trust.copy_(_ramp(agreement, *TRUSTED_AGREEMENT).clamp_min(self.options.least_trust))
        if self.options.label_shift:
            self.shift.copy_(_ramp(imbalance(probabilities, self.shot_prior), *SHIFTED_IMBALANCE))


def _ramp(value: Tensor, low: float, high: float) -> Tensor:
    return ((value - low) / (high - low)).clamp(0, 1)
