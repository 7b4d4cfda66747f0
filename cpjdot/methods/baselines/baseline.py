"""What the published baselines have in common: S+T's batches, and the cosine classifier."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import functional as F

from cpjdot.data.samples import Task
from cpjdot.feeds.feed import Batch, Draw, Feed, View
from cpjdot.methods.base import Method
from cpjdot.models.classifier import Classifier
from cpjdot.models.factory import new_classifier
from cpjdot.settings import Settings
from cpjdot.settings.by_input import input_defaults
from cpjdot.settings.section import Section

Options = TypeVar("Options", bound=Section)

# MME and its successors average one cross-entropy over source and shots, where S+T adds two.
# They get S+T's sum, and their other terms are doubled to keep the published balance.
BALANCE = 2.0


class Baseline(Method[Options]):
    """A method whose "auto" options are settled for the task's kind of input."""

    def __init__(self, options: Options, settings: Settings, task: Task, feed: Feed) -> None:
        options = options.model_copy(update=input_defaults(options, images=task.has_images))
        super().__init__(options, settings, task, feed)

    def labeled_draws(self, *, paired: bool = False) -> dict[str, Draw]:
        """S+T's two batches. If `paired`, shots repeat until they match the source's number."""
        size = self.settings.train.batch_size
        return {
            "source": Draw("source", size, balanced=True),
            "labeled": Draw("labeled", size if paired else min(size, len(self.task.labeled))),
        }

    def pool_draw(self, *views: View) -> Draw:
        """As many samples of the pool as a full batch of source and shots together."""
        return Draw("unlabeled", 2 * self.settings.train.batch_size, views)

    def steps_in(self, fraction: float) -> int:
        return int(fraction * self.settings.train.steps)

    def network_with_head(self, head: str, **published: Any) -> Classifier:
        """The plain network, or MME's cosine classifier with the `published` changes to it.

        On images the hidden layer is MME's affine bottleneck. On features it is the only
        trainable part before the head, so it stands in for the backbone and keeps its ReLU.
        """
        if head == "linear":
            return new_classifier(self.settings, self.task)
        architecture = {"head": "cosine", "bias": False, "activation": False, **published}
        if not self.task.has_images:
            architecture |= {"hidden": self.settings.model.hidden, "activation": True}
        return new_classifier(self.settings, self.task, **architecture)


def in_one_pass(network: Callable[[Tensor], Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
    """The outputs for each of several batches, which share their BatchNorm statistics."""
    return network(torch.cat(inputs)).split([len(batch) for batch in inputs])


def supervised_losses(network: Classifier, source: Batch, shots: Batch) -> dict[str, Tensor]:
    """S+T's two terms, from a pass of their own."""
    source_logits, shot_logits = in_one_pass(network, source.inputs, shots.inputs)
    return {
        "source": F.cross_entropy(source_logits, source.labels),
        "shots": F.cross_entropy(shot_logits, shots.labels),
    }
