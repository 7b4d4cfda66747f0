"""The trials that a study still lacks, as jobs."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from cpjdot.data.samples import Task
from cpjdot.durations import LONG_SECONDS, duration
from cpjdot.files.storage import write_text
from cpjdot.settings import Settings
from tune.jobs import Failure, Job, Jobs, Record, Work
from tune.space import Point
from tune.study import Study
from tune.sweep.progress import Progress
from tune.trials import Trial, fail_alike

logger = logging.getLogger(__name__)

FAILURES_BEFORE_STOPPING = 5

# Stores the result of a trial with this number, and returns the reports in it.
Keep = Callable[[int, Any], list[Record]]


@dataclass
class TrialJobs:
    """Brings the study to `total` finished trials. `work` returns a trial's reports."""

    study: Study
    progress: Progress
    work: Work
    settings: Settings
    task_of: Callable[[Point], Task]
    visible: Callable[[Task], Task]
    total: int
    checkpoints: Path
    failures: Path
    deadline: float = math.inf
    keep: Keep | None = None
    _started: list[int] = field(default_factory=list)
    _finished: int = 0
    _estimated: bool = False

    def __post_init__(self) -> None:
        trials = self.study.trials()
        self.missing = self.total - sum(trial.finished for trial in trials)
        self._has_result = any(trial.state == "COMPLETE" for trial in trials)
        self._visible: dict[int, Task] = {}  # one object for each task, so that it travels once

    def __iter__(self) -> Jobs:
        while len(self._started) < self.missing:
            if (trial := self.study.start()) is None:
                logger.info("Every point of the space has been tried.")
                self.missing = len(self._started)
            else:
                self._started.append(trial.number)
                self.progress.track(trial)
                yield self._job(trial)
        while self._finished < self.missing:
            yield None

    def out_of_time(self) -> bool:
        """Whether `deadline` (monotonic) has passed with trials to go. One must be complete."""
        late = time.monotonic() > self.deadline
        return late and self._has_result and self._finished < self.missing

    def _job(self, trial: Trial) -> Job:
        number, task = trial.number, self.task_of(trial.parameters)
        return Job(
            f"Trial {number}",
            self.work,
            self.settings,
            self._visible.setdefault(id(task), self.visible(task)),
            changes=trial.parameters,
            checkpoint=self.checkpoints / f"trial-{number}.safetensors",
            on_start=partial(self.study.place, number),
            on_report=partial(self._report, number),
            on_result=partial(self._complete, number),
            on_failure=partial(self._fail, number),
        )

    def _report(self, number: int, index: int, record: Record) -> bool:
        self.study.report(number, index, record, last=False)
        if not self._estimated:
            self._estimate(record)
        return not self._follow(number).finished

    def _estimate(self, record: Record) -> None:
        """From the first report, by when every worker has been given a trial."""
        self._estimated = True
        each = record.get("train_seconds", 0) / record["step"] * self.settings.train.steps
        rounds = math.ceil(self.missing / max(len(self._started) - self._finished, 1))
        if each * rounds > LONG_SECONDS:
            logger.info(
                "Unless pruned, the trials will train for about %s.", duration(each * rounds)
            )

    def _complete(self, number: int, result: Any) -> None:
        reports = result if self.keep is None else self.keep(number, result)
        self.study.report(number, len(reports), reports[-1], last=True)
        self._follow(number)

    def _fail(self, number: int, failure: Failure) -> None:
        write_text(self.failures / f"trial-{number}.txt", failure.details)
        self.study.fail(number, failure.cause)
        self._follow(number)

    def _follow(self, number: int) -> Trial:
        trial = self.study.trial(number)
        self.progress.track(trial)
        if trial.finished:
            self._finished += 1
            self._has_result |= trial.state == "COMPLETE"
            self.progress.announce(trial, self.total)
            if not self._has_result:
                self._stop_if_hopeless()
        return trial

    def _stop_if_hopeless(self) -> None:
        """Judge by the first trials to start: the first to end are those that fail fastest."""
        first = [self.study.trial(number) for number in self._started[:FAILURES_BEFORE_STOPPING]]
        if len(first) == min(FAILURES_BEFORE_STOPPING, self.missing) and fail_alike(first):
            subject = f"All {len(first)} trials failed alike" if first[1:] else "The trial failed"
            raise Failure(first[0].cause or "").as_error(f"{subject} (see {self.failures}).")
