"""How many threads training takes."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from cpjdot.data.samples import Task
from cpjdot.settings import Settings

# Multiplications in the first layer for one batch, from which threads pay: ten times the default's
# on 1,280 features.
LARGE_STEP = 10**8


@contextmanager
def fitting_threads(settings: Settings, task: Task) -> Iterator[None]:
    """One thread for small steps on features. The caller gets its own count back afterwards.

    Threads meet after every operation, so one that waits for a busy core holds up all the others.
    """
    threads, features = torch.get_num_threads(), task.source.features
    outputs = settings.model.hidden or len(task.classes)
    if (
        features is not None
        and settings.train.batch_size * features.shape[1] * outputs < LARGE_STEP
    ):
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
