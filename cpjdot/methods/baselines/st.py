"""S+T: cross-entropy on the source and on the target's shots. Unlabelled samples go unused."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch.nn import functional as F

from cpjdot.feeds.feed import Batch, Draw
from cpjdot.methods.base import Method, Update
from cpjdot.models.classifier import Classifier
from cpjdot.settings.methods import StSettings


class SourceAndTarget(Method[StSettings]):
    def new_network(self, **architecture: Any) -> Classifier:
        return super().new_network(head=self.options.head, bias=self.options.head == "linear")

    def draws(self) -> dict[str, Draw]:
        size = self.settings.train.batch_size
        return {
            "source": Draw("source", size, balanced=True),
            "labeled": Draw("labeled", min(size, len(self.task.labeled))),
        }

    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        source, shots = batches["source"], batches["labeled"]
        logits = self.network(torch.cat([source.inputs, shots.inputs]))
        source_logits, shot_logits = logits.split([len(source.rows), len(shots.rows)])
        yield Update(
            {
                "source": F.cross_entropy(source_logits, source.labels),
                "shots": F.cross_entropy(shot_logits, shots.labels),
            }
        )
