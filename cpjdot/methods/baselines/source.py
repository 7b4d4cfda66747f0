"""Source only: the floor that shows how large the shift is."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch.nn import functional as F

from cpjdot.feeds.feed import Batch, Draw
from cpjdot.methods.base import Method, Update
from cpjdot.models.classifier import Classifier
from cpjdot.settings.methods import SourceSettings


class SourceOnly(Method[SourceSettings]):
    def new_network(self, **architecture: Any) -> Classifier:
        return super().new_network(head=self.options.head, bias=self.options.head == "linear")

    def draws(self) -> dict[str, Draw]:
        return {"source": Draw("source", self.settings.train.batch_size, balanced=True)}

    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        source = batches["source"]
        yield Update({"source": F.cross_entropy(self.network(source.inputs), source.labels)})
