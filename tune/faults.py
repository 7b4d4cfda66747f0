"""Telling a faulty GPU from a job that no GPU can run, such as one with too large a batch.

After a CUDA error the worker is set aside, and its job goes on in another. If the error follows
the job, the job has failed, and the workers that it stopped are used again.
"""

import logging
from collections import defaultdict
from collections.abc import Callable

from tune.jobs import Job, SweepError
from tune.worker import Message

logger = logging.getLogger(__name__)

PROVEN_GPUS_TO_BLAME_A_JOB = 2


class Faults:
    """Workers are known by a key, and `slots` counts those that the cluster has room for."""

    def __init__(self, slots: Callable[[], int]) -> None:
        self._slots = slots
        self._aside: dict[str, Job | None] = {}  # each with the job that may be to blame instead
        self._cleared: list[str] = []
        self._proven: set[str] = set()
        self._failed_on: dict[Job, set[str]] = defaultdict(set)
        self._last_cause = ""

    def sets_aside(self, key: str, job: Job, message: Message) -> bool:
        """Take note of any message, and say whether its job must go on in another worker."""
        place, failure = message.place, message.failure
        gpu = f"GPU {place.get('gpus')} of {place.get('host')} (node {place.get('node')})"
        if failure is None:
            self._proven.add(gpu)
        if failure is None or message.blame == "job":
            return False
        is_news = gpu not in self._failed_on[job]
        self._failed_on[job].add(gpu)
        self._last_cause = f"{gpu} failed with {failure.cause}"
        follows = len(self._failed_on[job] & self._proven) >= PROVEN_GPUS_TO_BLAME_A_JOB
        if message.blame == "either" and (follows or len(self._aside) + 1 >= self._slots()):
            if cleared := [other for other, suspect in self._aside.items() if suspect is job]:
                logger.info(
                    "The error follows %s, so its earlier workers are used again.", job.name
                )
            for other in cleared:
                self.forget(other)
            self._cleared += cleared
            return False
        self._aside[key] = job if message.blame == "either" else None
        self.check_some_left()
        if is_news:
            logger.warning(
                "%s goes on elsewhere, as its worker is set aside: %s", job.name, self._last_cause
            )
        return True

    def room(self, wanted: int) -> int:
        """How many jobs can run at once."""
        return max(1, min(wanted, self._slots() - len(self._aside))) if self._aside else wanted

    def take_cleared(self) -> list[str]:
        """The workers that are to be used again, each named once."""
        cleared, self._cleared = self._cleared, []
        return cleared

    def forget(self, key: str) -> None:
        self._aside.pop(key, None)

    def check_some_left(self) -> None:
        if self._aside and len(self._aside) >= self._slots():
            raise SweepError(
                f"No GPU is left that works. Unfinished jobs are kept: mend it and run the command "
                f"again, or add --gpus-per-trial 0. {self._last_cause}"
            )
