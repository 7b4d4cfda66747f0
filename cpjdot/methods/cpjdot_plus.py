"""CP-JDOT with a teacher: our recipe, and the default. docs/method.md explains each ingredient."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from cpjdot.conformal.smooth import weighted_threshold
from cpjdot.data.samples import Task
from cpjdot.feeds.feed import Batch, Draw, Feed
from cpjdot.methods.base import Update
from cpjdot.methods.conformal_risk import training_scores
from cpjdot.methods.cpjdot import Cpjdot, Outputs
from cpjdot.methods.label_shift import class_marginal
from cpjdot.methods.teacher import Teacher
from cpjdot.models.averaging import update_average
from cpjdot.models.classifier import Classifier, Model
from cpjdot.settings import Settings
from cpjdot.settings.methods import CpjdotPlusSettings


class CpjdotPlus(Cpjdot[CpjdotPlusSettings]):
    """The network learns equal classes. The pool's logits and the model's add the log prior."""

    def __init__(
        self, options: CpjdotPlusSettings, settings: Settings, task: Task, feed: Feed
    ) -> None:
        super().__init__(options, settings, task, feed)
        self.average = copy.deepcopy(self.network).requires_grad_(False)
        self.teacher = Teacher(options, feed)
        steps = settings.train.steps
        self.warmup = int(options.warmup_fraction * steps)
        self.refresh_steps = {
            self.warmup + (steps - self.warmup) * refresh // options.refreshes
            for refresh in range(options.refreshes)
        }

    def new_network(self, **architecture: Any) -> Classifier:
        return super().new_network(head=self.options.head, bias=self.options.head == "linear")

    def draws(self) -> dict[str, Draw]:
        size, view = self.settings.train.batch_size, self.options.view
        return {
            "source": Draw("source", size, (view,), balanced=True),
            "labeled": Draw("labeled", min(size, len(self.task.labeled)), (view,)),
            "unlabeled": Draw("unlabeled", size, (view,)),
        }

    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        if step in self.refresh_steps:
            self.teacher.refresh(self.average, first=step == self.warmup)
        source, shots, pool = self.outputs(batches)
        supervised = self.supervised(source, shots)
        if step < self.warmup:
            yield Update(supervised)
        else:
            adaptation = self._adaptation(source, shots, pool, batches["unlabeled"].rows)
            # With nothing to learn from the pool, full steps would only memorise the labelled rows.
            pace = self.options.least_pace + (1 - self.options.least_pace) * self.teacher.trust
            supervised = {name: pace * loss for name, loss in supervised.items()}
            yield Update(supervised | adaptation.losses, adaptation.readings)
        # The decay starts low, or a short run's average would mostly be its random start.
        decay = min(self.options.average_decay, step / (step + 5))
        update_average(self.average, self.network, decay)

    def model(self) -> Model:
        return Model([self.average], self.teacher.prior.log())

    def _adaptation(self, source: Outputs, shots: Outputs, pool: Outputs, rows: Tensor) -> Update:
        options, teacher = self.options, self.teacher
        labels = teacher.labels.index_select(0, rows)
        logits = pool.logits + teacher.prior.log()
        scores = training_scores(logits, options.score)
        # With a gradient through τ, the network would gain by raising it.
        with torch.no_grad():
            if options.threshold == "pool":
                threshold = weighted_threshold(scores, labels, options.alpha)
            else:
                threshold = self.shot_threshold(shots)
        marginal = class_marginal(source.labels, teacher.prior)
        risk = self.conformal_risk(source, pool, scores, threshold, marginal)
        losses = risk.losses | {"teacher": options.lambda_teacher * F.cross_entropy(logits, labels)}
        # Set control is the user's own demand, so it holds however little the pool is trusted.
        return Update(
            {k: loss if k == "conflict" else teacher.trust * loss for k, loss in losses.items()},
            risk.readings | {"trust": teacher.trust, "shift": teacher.shift},
        )
