"""CP-JDOT without a label of the target, which trains one view for a search of `--config auto`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from cpjdot.data.samples import Task
from cpjdot.feeds.feed import Batch, Draw, Feed
from cpjdot.methods.base import Update
from cpjdot.methods.conformal_risk import training_scores
from cpjdot.methods.cpjdot import Cpjdot, Outputs
from cpjdot.models.classifier import Architecture, Classifier, Model
from cpjdot.models.factory import new_tail, standardization
from cpjdot.models.inference import outputs
from cpjdot.models.table_network import TableNetwork
from cpjdot.settings import Settings
from cpjdot.settings.methods import CpjdotSettings

# The share of the steps that train on the source alone, since an untrained head couples at random.
WARMUP_FRACTION = 1 / 3
MEASURED_ROWS = 128


class ViewTuning(Cpjdot[CpjdotSettings]):
    """The source's batch sets the threshold, in place of the target's few labels.

    Batches keep the source's class shares, whose logarithms are added to the logits. So the
    network learns equal classes without seeing the same few rare samples over and over. If the
    task has no unlabelled samples, there is no transport.
    """

    log_shares: Tensor

    def __init__(self, options: CpjdotSettings, settings: Settings, task: Task, feed: Feed) -> None:
        super().__init__(options, settings, task, feed)
        counts = np.bincount(task.source.labels, minlength=len(task.classes))
        self.register_buffer("log_shares", torch.tensor(counts / counts.sum() + 1e-6).log().float())

    def new_network(self, **_: Any) -> Classifier:
        """Put a linear head, which starts at zero, on standardised features of the view."""
        model, task, device = self.settings.model, self.task, self.feed.device
        backbone: torch.nn.Module
        if task.has_images:
            backbone = new_tail(model, task.levels, summarized=True).to(device)
        else:
            backbone = TableNetwork.of(task, model).to(device)
        # The source is often sorted by class.
        rows = torch.linspace(0, len(task.source) - 1, min(MEASURED_ROWS, len(task.source))).long()
        chunks = (self.feed.fetch("source", part, "plain") for part in rows.to(device).split(16))
        centre, scale = standardization(outputs(backbone, chunks).cpu().numpy(), "feature")
        network = Classifier(Architecture(len(centre), len(task.classes), None), backbone)
        network.centre.copy_(torch.from_numpy(centre))
        network.scale.copy_(torch.from_numpy(scale + 0.1 * scale.mean()))
        for weight in network.head.parameters():
            torch.nn.init.zeros_(weight)
        return network

    def draws(self) -> dict[str, Draw]:
        size = self.settings.train.batch_size
        pool = {"unlabeled": Draw("unlabeled", size)} if len(self.task.unlabeled) else {}
        return {"source": Draw("source", size), **pool}

    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        source = self._outputs(batches["source"])
        losses = {"source": F.cross_entropy(source.logits, source.labels)}
        if "unlabeled" not in batches or step < WARMUP_FRACTION * self.settings.train.steps:
            yield Update(losses)
            return
        pool = self._outputs(batches["unlabeled"])
        # With a gradient through the threshold, the network would gain by raising it.
        threshold = self.shot_threshold(source).detach()
        scores = training_scores(pool.logits, self.options.score)
        risk = self.conformal_risk(source, pool, scores, threshold)
        yield Update(losses | risk.losses, risk.readings)

    def model(self) -> Model:
        return Model([self.network], self.log_shares)

    def _outputs(self, batch: Batch) -> Outputs:
        embeddings = self.network.embed(batch.inputs)
        logits = self.network.classify(embeddings) + self.log_shares
        return Outputs(embeddings, logits, batch.labels)
