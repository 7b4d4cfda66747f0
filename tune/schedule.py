"""Ray Tune as the executor of a study's trials.

Tune places trials, reuses workers and retries what a lost node was running. It keeps no state
that matters: each launch is a new Tune run for the trials that the study still lacks.
"""

import functools
import logging
import math
import os
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import ray
from ray import tune as ray_tune
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from cpjdot.data.samples import Task
from cpjdot.errors import InputError
from cpjdot.files.storage import write_text
from pipelines.cluster.connection import Cluster
from tune.progress import Progress
from tune.study import Study
from tune.trials import SweepError, Trial, fail_alike
from tune.worker import run_trial

logger = logging.getLogger(__name__)

RETRIES = 3
FAILURES_BEFORE_STOPPING = 5
IDLE_SECONDS = 30
TUNE_ENVIRONMENT = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000",
}


class _OutOfTime(Exception):
    pass


class Schedule:
    """Runs trials until the study has `total` finished ones, or `deadline` (monotonic) passes."""

    def __init__(
        self,
        study: Study,
        cluster: Cluster,
        progress: Progress,
        *,
        total: int,
        checkpoints: Path,
        failures: Path,
        deadline: float = math.inf,
    ) -> None:
        self._study = study
        self._cluster = cluster
        self._progress = progress
        self._checkpoints = checkpoints
        self._failures = failures
        self._deadline = deadline
        self._total = total
        trials = study.trials()
        self._missing = total - sum(trial.finished for trial in trials)
        self._has_result = any(trial.state == "COMPLETE" for trial in trials)
        self._started: list[int] = []
        self._finished = 0
        self._error: Exception | None = None
        self._active_at = time.monotonic()
        self._told_of_waiting = False

    def run(self, task: Task) -> None:
        os.environ.update(TUNE_ENVIRONMENT)
        workers = self._cluster.workers
        visible = ray.put(task.without_heldout())
        trainable = functools.partial(run_trial, settings=self._study.settings, task=visible)
        with tempfile.TemporaryDirectory() as scratch, suppress(_OutOfTime):
            # Unlike Tuner, this entry point does not pickle the searcher and the callbacks.
            ray_tune.run(
                lambda config: trainable(config),
                name="sweep",
                search_alg=_Proposals(self),
                scheduler=_Decisions(self),
                callbacks=[_Watch(self)],
                num_samples=self._missing,
                max_concurrent_trials=workers.concurrent,
                resources_per_trial={"cpu": workers.cpus, "gpu": workers.gpus},
                reuse_actors=True,
                max_failures=RETRIES,
                raise_on_failed_trial=False,
                storage_path=scratch,
                trial_dirname_creator=lambda trial: trial.trial_id,
                verbose=0,
            )
            if self._finished < self._missing:
                raise KeyboardInterrupt  # Tune returns quietly on SIGUSR1.

    def propose(self) -> dict[str, Any] | None:
        started = self._study.start()
        if started is None:
            logger.info("Every point of the space has been tried.")
            self._missing = len(self._started)
            return None
        self._started.append(started.number)
        self._progress.track(started)
        return {
            "number": started.number,
            "parameters": list(started.parameters.items()),
            "checkpoint": str(self._checkpoint(started.number)),
        }

    def receive(self, number: int, message: dict[str, Any]) -> bool:
        """Store a worker's message, and say whether its trial goes on."""
        try:
            if "fatal" in message:
                raise message["fatal"]
            self._store(number, message)
            trial = self._study.trial(number)
            self._progress.track(trial)
            if trial.finished:
                self._conclude(trial)
            return not trial.finished
        except Exception as error:
            self._error = error  # Raised here, it would reach the user as a Tune traceback.
            return False

    def watch(self, trials: list[TuneTrial]) -> None:
        """Between Tune's steps: end the search if it must end, and never wait in silence."""
        if self._error is not None:
            raise self._error
        now = time.monotonic()
        if now > self._deadline and self._has_result and self._finished < self._missing:
            logger.info("The time budget is spent. The same command would go on from here.")
            raise _OutOfTime
        if any(trial.status == TuneTrial.RUNNING for trial in reversed(trials)):
            self._active_at = now
        elif now - self._active_at > IDLE_SECONDS:
            self._active_at = now
            self._cluster.check_resources()
            if not self._told_of_waiting:
                logger.info("Waiting for Ray to start a worker; `ray status` shows what is free.")
                self._told_of_waiting = True

    def _store(self, number: int, message: dict[str, Any]) -> None:
        if "worker" in message:
            self._study.place(number, message["worker"])
        if "report" in message:
            index, record, last = message["report"]
            self._study.report(number, index, record, last=last)
        else:
            cause, details = message["failure"]
            write_text(self._failures / f"trial-{number}.txt", details)
            self._study.fail(number, cause.strip().splitlines()[0])

    def _conclude(self, trial: Trial) -> None:
        self._checkpoint(trial.number).unlink(missing_ok=True)
        self._finished += 1
        self._has_result |= trial.state == "COMPLETE"
        self._progress.announce(trial, self._total)
        if not self._has_result:
            self._stop_if_hopeless()

    def _stop_if_hopeless(self) -> None:
        """Judge by the first trials to start: the first to end are those that fail fastest."""
        first = [self._study.trial(number) for number in self._started[:FAILURES_BEFORE_STOPPING]]
        if len(first) == min(FAILURES_BEFORE_STOPPING, self._missing) and fail_alike(first):
            cause = first[0].cause or ""
            kind = InputError if cause.startswith("InputError") else SweepError
            subject = f"All {len(first)} trials failed alike" if first[1:] else "The trial failed"
            raise kind(f"{subject} (see {self._failures}). {cause.removeprefix('InputError: ')}")

    def _checkpoint(self, number: int) -> Path:
        return self._checkpoints / f"trial-{number}.safetensors"


class _Proposals(Searcher):
    def __init__(self, schedule: Schedule) -> None:
        super().__init__()
        self._schedule = schedule

    def suggest(self, trial_id: str) -> Any:
        return self._schedule.propose() or Searcher.FINISHED

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The study has heard already."""


class _Decisions(FIFOScheduler):
    def __init__(self, schedule: Schedule) -> None:
        super().__init__()
        self._schedule = schedule

    def on_trial_result(self, tune_controller: Any, trial: TuneTrial, result: dict) -> str:
        goes_on = self._schedule.receive(trial.config["number"], dict(result["message"]))
        return self.CONTINUE if goes_on else self.STOP


class _Watch(ray_tune.Callback):
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def on_step_end(self, iteration: int, trials: list[TuneTrial], **info: Any) -> None:
        self._schedule.watch(trials)

    def on_trial_recover(self, iteration: int, trials: list, trial: TuneTrial, **info: Any) -> None:
        logger.warning("Trial %d lost its worker, and goes on in another.", trial.config["number"])

    def on_trial_error(self, iteration: int, trials: list, trial: TuneTrial, **info: Any) -> None:
        details = str(trial.get_error())
        self._schedule.receive(trial.config["number"], {"failure": (_loss(details), details)})


def _loss(details: str) -> str:
    """The cause of a trial that Tune gave up on, from Ray's account of its last attempt."""
    if "OutOfMemoryError" in details:
        return "OutOfMemoryError: Ray ended the worker, because its node was out of memory."
    if "ActorDiedError" in details and "creation task" not in details:
        return f"Its worker died {RETRIES + 1} times: a crash, a lack of memory, or lost nodes."
    return details.strip().splitlines()[-1]
