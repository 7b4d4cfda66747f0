"""Estimates of how long a job will take, as people say them."""

import logging
import time
from collections.abc import Iterator
from itertools import islice
from typing import TypeVar

logger = logging.getLogger(__name__)

Item = TypeVar("Item")

# Work that takes longer is announced with an estimate.
LONG_SECONDS = 20
MEASURED_SECONDS = 3


def announced(steps: Iterator[Item], count: int, work: str) -> Iterator[Item]:
    """Pass on `count` like steps, and say early how long the rest will take, if that is long."""
    yield from islice(steps, 1)  # the first also pays for setting up
    started = time.perf_counter()
    for measured, step in enumerate(steps, 1):
        elapsed = time.perf_counter() - started
        yield step
        if elapsed > MEASURED_SECONDS:
            if (seconds := elapsed / measured * (count - measured - 1)) > LONG_SECONDS:
                logger.info("%s will take about %s more.", work, duration(seconds))
            break
    yield from steps


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(5, round(seconds / 5) * 5)} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"
