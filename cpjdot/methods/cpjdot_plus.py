"""CP-JDOT with one coupling for the whole pool: the default. See docs/research/method.md."""

import copy
import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor, nn
from torch.nn import functional as F

from cpjdot.conformal.smooth import smooth_membership
from cpjdot.data.samples import Task
from cpjdot.feeds.feed import Batch, Draw, Feed
from cpjdot.feeds.reduced_feed import ReducedFeed
from cpjdot.methods.base import Update
from cpjdot.methods.conformal_risk import mean_set_size, training_scores
from cpjdot.methods.cpjdot import Cpjdot, Outputs
from cpjdot.methods.teacher import Teacher
from cpjdot.models.averaging import update_average
from cpjdot.models.classifier import Classifier, Model
from cpjdot.models.projection import Projection
from cpjdot.settings import Settings
from cpjdot.settings.by_input import input_defaults
from cpjdot.settings.methods import CpjdotPlusSettings

logger = logging.getLogger(__name__)

# Steps are merged only as far as leaves a run this many updates.
LEAST_UPDATES = 150


class CpjdotPlus(Cpjdot[CpjdotPlusSettings]):
    """The network learns equal classes. The pool's logits and the model's add the log prior."""

    projection: Projection | None

    def __init__(
        self, options: CpjdotPlusSettings, settings: Settings, task: Task, feed: Feed
    ) -> None:
        if idle := options.without_effect():
            logger.warning("Only method.recipe=minibatch uses %s.", ", ".join(idle))
        options = options.model_copy(update=input_defaults(options, images=task.has_images))
        super().__init__(options, settings, task, feed)
        self.average = copy.deepcopy(self.network).requires_grad_(False)
        self.teacher = Teacher(options, self.feed)
        steps = settings.train.steps
        most = steps // max(LEAST_UPDATES, settings.train.reports)
        self.merged_steps = merged = max(1, min(options.merged_steps, most))
        self.warmup = int(options.warmup_fraction * steps) // merged * merged
        self.refresh_steps = {
            self.warmup + (steps - self.warmup) * refresh // options.refreshes // merged * merged
            for refresh in range(options.refreshes)
        }

    def new_network(self, **architecture: Any) -> Classifier:
        """On wide features, a network and a feed for their principal components."""
        options, task = self.options, self.task
        network = super().new_network(head=options.head, bias=options.head == "linear")
        width = network.architecture.width
        components = max(options.components or width, 2 * len(task.classes))
        if task.has_images or components >= width or network.architecture.hidden is None:
            self.projection = None
            return network
        self.projection = Projection(network, task, components, self.feed.device)
        self.feed = ReducedFeed(self.feed, self.projection, self.projection.spread)
        return Classifier(replace(network.architecture, width=len(self.projection.spread)))

    def draws(self) -> dict[str, Draw]:
        size, view = self.merged_steps * self.settings.train.batch_size, self.options.view
        return {
            "source": Draw("source", size, (view,), balanced=True),
            "labeled": Draw("labeled", min(size, len(self.task.labeled)), (view,)),
            "unlabeled": Draw("unlabeled", size, (view,)),
        }

    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        if step in self.refresh_steps:
            self.teacher.refresh(self.average, first=step == self.warmup)
        source, shots, pool = self.outputs(batches)
        if step < self.warmup:
            yield Update(self.supervised(source, shots))
        else:
            yield self.adapted(source, shots, pool, batches["unlabeled"].rows)
        # The decay starts low, or a short run's average would mostly be its random start.
        decay = min(self.options.average_decay, step / (step + 5))
        update_average(self.average, self.network, decay**self.merged_steps)

    def model(self) -> Model:
        network = self.average
        if self.projection is not None:
            network = self.projection.folded_into(network)
        return Model([network], self.teacher.prior.log())

    def supervised(self, source: Outputs, shots: Outputs) -> dict[str, Tensor]:
        losses = super().supervised(source, shots)
        if ridge := self.options.ridge:
            layers = (*self.network.hidden, self.network.head)
            weights = [layer.weight.flatten() for layer in layers if isinstance(layer, nn.Linear)]
            first, *others = (weight @ weight for weight in weights)
            losses["ridge"] = ridge / 2 * sum(others, first)
        return losses

    def adapted(self, source: Outputs, shots: Outputs, pool: Outputs, rows: Tensor) -> Update:
        """The update after the warm-up. `rows` are those of the pool's batch."""
        options, teacher = self.options, self.teacher
        coupling = teacher.labels.index_select(0, rows)
        logits = pool.logits + teacher.prior.log()
        scores = training_scores(logits, options.score)
        membership = smooth_membership(
            scores, teacher.threshold, temperature=options.sigmoid_temperature
        )
        losses = self.supervised(source, shots) | {
            "teacher": options.lambda_teacher * teacher.trust * F.cross_entropy(logits, coupling),
            "size": options.lambda_c * teacher.trust * mean_set_size(membership),
        }
        # Set control is the user's own demand, so it holds however little the pool is trusted.
        if options.lambda_conflict and self.conflicts is not None:
            weight = 1 if options.lambda_ctrl is None else options.lambda_ctrl
            clash = mean_set_size(membership * (coupling @ self.conflicts))
            losses["conflict"] = weight * options.lambda_conflict * clash
        return Update(losses, teacher.readings())
