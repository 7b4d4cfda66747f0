"""The interface between a training method and the one training loop."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from torch import Tensor, nn

from cpjdot.data.samples import Task
from cpjdot.feeds.feed import Batch, Draw, Feed
from cpjdot.models.classifier import Classifier, Model
from cpjdot.models.factory import new_classifier
from cpjdot.settings import Settings

Options = TypeVar("Options")


@dataclass(frozen=True)
class Update:
    """One optimiser step on the sum of `losses`. `readings` are only logged.

    Values are scalar tensors on the device; the loop reads them once per report.
    """

    losses: dict[str, Tensor]
    readings: dict[str, Tensor] = field(default_factory=dict)


class Method(nn.Module, ABC, Generic[Options]):
    """Define a way to train: subclass this, and implement `draws` and `updates`.

    A method keeps all changing state in parameters and buffers of fixed shape, and draws from
    torch's random generator, which the loop seeds. That is all it takes to resume exactly.

    With `merged_steps` above 1, only every such step is performed, at that multiple of the
    learning rate. The method then draws that multiple of the batch.

    Parameters
    ----------
    options : Section
        The `method` section of the settings.
    settings : Settings
        All settings of the run.
    task : Task
        The task, without the rows that calibrate or test.
    feed : Feed
        What turns the task's samples into batches.

    Attributes
    ----------
    network : Classifier
        Maps inputs [rows, ...] to logits [rows, classes]. `new_network` makes it.

    Examples
    --------
    >>> class SmoothedSource(Method):
    ...     def draws(self):
    ...         return {"source": Draw("source", self.settings.train.batch_size)}
    ...
    ...     def updates(self, batches, step):
    ...         batch = batches["source"]
    ...         loss = nn.CrossEntropyLoss(label_smoothing=0.1)
    ...         yield Update({"source": loss(self.network(batch.inputs), batch.labels)})
    >>> import torch
    >>> from cpjdot.config import load_settings
    >>> from cpjdot.data.load import load_task
    >>> from cpjdot.training.loop import new_feed
    >>> settings = load_settings("mnist-digits", {"method.name": "source"})
    >>> task = load_task(settings).without_heldout()
    >>> feed = new_feed(task, settings, torch.device("cpu"))
    >>> method = SmoothedSource(settings.method, settings, task, feed)
    >>> method.draws()["source"].part
    'source'
    """

    merged_steps = 1

    def __init__(self, options: Options, settings: Settings, task: Task, feed: Feed) -> None:
        super().__init__()
        self.options = options
        self.settings = settings
        self.task = task
        self.feed = feed
        self.network = self.new_network()

    def new_network(self, **architecture: Any) -> Classifier:
        """Override, and pass on fields of `Architecture`, for another head or hidden layer."""
        return new_classifier(self.settings, self.task, **architecture)

    @abstractmethod
    def draws(self) -> dict[str, Draw]:
        """The batches that each step needs, by name."""

    @abstractmethod
    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        """Yield the updates of one step, counted from 0.

        The loop applies each before resuming the generator, so code after a `yield` sees the new
        weights.
        """

    def model(self) -> Model:
        """The model to validate and deploy, given the training so far."""
        return Model([self.network])

    def schedule_step(self, step: int) -> int:
        """The step as the learning-rate schedule counts it. Staged methods restart it."""
        return step
