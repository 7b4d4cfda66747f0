"""A method outside the training loop, so that a test can look at single updates."""

import torch

from cpjdot.settings import Settings
from cpjdot.training.loop import prepare
from tests.synthetic import blob_task


def small_settings(name, changes=None, **options):
    small = {"train.steps": 20, "train.batch_size": 8, "train.reports": 1, "model.hidden": 16}
    return Settings().override({**small, "method": {"name": name, **options}, **(changes or {})})


def prepared(name, task=None, **options):
    """A seeded method and its optimiser."""
    torch.manual_seed(0)
    return prepare(small_settings(name, **options), task or blob_task(), torch.device("cpu"))


def batches_at(method, step):
    (batches,) = method.feed.batches(method.draws(), range(step, step + 1))
    return batches


def losses_at(method, step, batches=None):
    """All loss terms of a step, with no update applied."""
    updates = method.updates(batches or batches_at(method, step), step)
    return {name: loss for update in updates for name, loss in update.losses.items()}


def gradients(loss, module):
    """One vector for all the module's parameters, with zeros where no gradient arrives."""
    parts = torch.autograd.grad(
        loss, list(module.parameters()), retain_graph=True, materialize_grads=True
    )
    return torch.cat([part.flatten() for part in parts])


def logits_of(*rows):
    """Logits whose softmax is the given probabilities."""
    return torch.tensor(rows).log()
