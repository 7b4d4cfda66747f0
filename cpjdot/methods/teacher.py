"""The coupling of the pool with the classes, and their prior, from the averaged network."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cpjdot.conformal.smooth import weighted_threshold
from cpjdot.feeds.feed import SCAN_ROWS, Feed
from cpjdot.methods.conformal_risk import training_scores
from cpjdot.methods.label_shift import estimate_prior, imbalance, shot_prior
from cpjdot.models.classifier import Classifier
from cpjdot.models.inference import outputs
from cpjdot.settings.methods import CpjdotPlusSettings
from cpjdot.transport.pool import (
    Graph,
    class_cost,
    couple,
    neighbor_agreement,
    neighbor_graphs,
    walk,
)

# Each safeguard goes from 0 to 1 as its statistic crosses a range, chosen on validation data.
TRUSTED_AGREEMENT = (0.45, 0.65)
SHIFTED_IMBALANCE = (0.4, 0.6)
# τ is a quantile, for which evenly spread rows of the pool do as well as all.
THRESHOLD_ROWS = 1024


class Teacher(nn.Module):
    """The coupling as `labels` [pool, classes], the `threshold` τ under it, and the class `prior`.

    Two safeguards lie between 0 and 1. `trust` is how far neighbours in the pool share a class, and
    `shift` how far the pool's class shares are from the shots'. Both are judged once, before the
    network has learnt from the pool: afterwards its predictions would only confirm its lessons.
    """

    labels: Tensor
    threshold: Tensor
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
        self.register_buffer("threshold", torch.zeros(()))
        self.register_buffer("trust", torch.ones(()))
        self.register_buffer("shift", torch.zeros(()))

    def refresh(self, network: Classifier, *, first: bool) -> None:
        options = self.options
        chunks = self.feed.scan("unlabeled")
        if self.graphs and not self.feed.task.has_images:  # only a backbone moves the features
            logits = outputs(network, chunks)
        else:
            pool = outputs(network, chunks, network.features)
            shots = outputs(network, self.feed.scan("labeled"), network.features)
            self.graphs = neighbor_graphs(shots, pool, neighbors=options.neighbors)
            chunks = iter(pool.split(SCAN_ROWS))
            logits = outputs(network, chunks, lambda rows: network.classify(network.hidden(rows)))
        shot_labels = F.one_hot(self.feed.labels("labeled"), len(self.prior)).to(logits)
        if first:
            self._judge(shot_labels, (logits + self.shot_prior.log()).softmax(1))

        estimate = estimate_prior(logits, self.shot_prior)
        self.prior.copy_(self.shot_prior.log().lerp(estimate.log(), self.shift).softmax(0))
        logits += self.prior.log()
        cost = self._cost(shot_labels, logits.softmax(1))
        self.labels.copy_(couple(cost, self.prior, strength=options.balancing * (1 - self.shift)))
        rows = slice(None, None, len(logits) // THRESHOLD_ROWS + 1)
        scores = training_scores(logits[rows], options.score)
        self.threshold.copy_(weighted_threshold(scores, self.labels[rows], options.alpha))

    def readings(self) -> dict[str, Tensor]:
        # The loop averages readings later, by when a refresh may have overwritten the threshold.
        return {"threshold": self.threshold.clone(), "trust": self.trust, "shift": self.shift}

    def _cost(self, shot_labels: Tensor, predicted: Tensor) -> Tensor:
        options = self.options
        if options.recipe == "minibatch":
            strength = options.diffusion * self.trust
            walked = walk(self.graphs, shot_labels, predicted, strength=strength)
            return -(1 + (options.sharpening - 1) * self.trust) * walked.log()
        walked = walk(self.graphs, shot_labels, predicted, strength=options.diffusion)
        return class_cost(
            walked, predicted, lambda_a=options.lambda_a, lambda_cls=options.lambda_cls
        )

    def _judge(self, shot_labels: Tensor, probabilities: Tensor) -> None:
        agreement = neighbor_agreement(self.graphs, shot_labels, probabilities)
        self.trust.copy_(_ramp(agreement, *TRUSTED_AGREEMENT).clamp_min(self.options.least_trust))
        if self.options.label_shift:
            self.shift.copy_(_ramp(imbalance(probabilities, self.shot_prior), *SHIFTED_IMBALANCE))


def _ramp(value: Tensor, low: float, high: float) -> Tensor:
    return ((value - low) / (high - low)).clamp(0, 1)
