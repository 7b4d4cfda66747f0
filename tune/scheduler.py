"""Ray Tune as the executor of jobs: trials, final runs and the runs of a comparison alike.

Tune places jobs and reuses workers. It keeps no state that matters: each launch is a new Tune run
for the jobs that are still missing.
"""

import logging
import os
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any

import ray
from ray import tune as ray_tune
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from pipelines.cluster.connection import Cluster
from tune.faults import Faults
from tune.jobs import Failure, Job, Jobs
from tune.worker import Envelope, Message, Order, run_order

logger = logging.getLogger(__name__)

RETRIES = 3
PATIENCE = 30  # seconds
TUNE_ENVIRONMENT = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000",
    "TUNE_MAX_PENDING_TRIALS_PG": "1000000",  # `next_order` sets the limit
}
CONTINUE, STOP = FIFOScheduler.CONTINUE, FIFOScheduler.STOP
# A worker that is told nothing keeps its GPU, so Ray gives that to no other. Ray plans to drop
# this decision. The worker is then stopped, and a faulty GPU may be handed out again.
SET_ASIDE = getattr(FIFOScheduler, "NOOP", STOP)
CANNOT_SET_ASIDE = (
    "This release of Ray cannot keep a faulty GPU out of use. If it fails again, start Ray with a "
    "CUDA_VISIBLE_DEVICES that leaves it out."
)


def run_jobs(
    jobs: Jobs, connect: Callable[[], Cluster], *, until: Callable[[], bool] = lambda: False
) -> None:
    """Run all jobs, or abandon them as soon as `until` holds. Without jobs, do not connect."""
    if (first := next(jobs, None)) is not None:
        _Scheduler(chain([first], jobs), connect(), until).run()


@dataclass
class _Attempt:
    job: Job
    lost_workers: int = 0
    started: bool = False


class _Over(Exception):
    """Leaves Tune's loop before it saves and analyses a state that nothing reads."""


class _Scheduler:
    def __init__(self, jobs: Jobs, cluster: Cluster, until: Callable[[], bool]) -> None:
        self._jobs = jobs
        self._cluster = cluster
        self._until = until
        self._requeued: deque[_Attempt] = deque()
        self._running: dict[str, _Attempt] = {}  # by the id of Tune's trial
        self._shipped: dict[int, tuple[object, ray.ObjectRef]] = {}  # by the id of the task
        self.faults = Faults(cluster.slots)
        self._warned: set[str] = set()
        self._error: Exception | None = None
        self._active_at = time.monotonic()
        self._told_of_waiting = False

    def run(self) -> None:
        os.environ.update(TUNE_ENVIRONMENT)
        workers = self._cluster.workers
        with tempfile.TemporaryDirectory() as scratch, suppress(_Over):
            # Unlike Tuner, this entry point does not pickle the searcher and the callbacks.
            ray_tune.run(
                run_order,
                name="jobs",
                search_alg=_Orders(self),
                scheduler=_Decisions(self, idle_workers=workers.concurrent),
                num_samples=-1,
                resources_per_trial={"cpu": workers.cpus, "gpu": workers.gpus},
                reuse_actors=True,
                raise_on_failed_trial=False,
                storage_path=scratch,
                trial_dirname_creator=lambda trial: trial.trial_id,
                verbose=0,
            )
            raise KeyboardInterrupt  # Tune returns quietly on SIGUSR1.

    def next_order(self, key: str) -> Order | None:
        """Tune asks at each of its steps, so this is also where the run ends."""
        if self._error is not None:
            raise self._error
        if self._until():
            raise _Over
        workers = self._cluster.workers
        if len(self._running) >= self.faults.room(workers.concurrent):
            return None
        if self._requeued:
            attempt = self._requeued.popleft()
        elif (job := next(self._jobs, None)) is not None:
            attempt = _Attempt(job)
        elif self._running:
            return None
        else:
            raise _Over
        self._running[key], job, attempt.started = attempt, attempt.job, False
        if job.checkpoint is not None:
            job.checkpoint.parent.mkdir(parents=True, exist_ok=True)
        task, wants_reports = self._ship(job), job.on_report is not None
        return Order(
            job.work, job.settings, dict(job.changes), task, job.checkpoint, wants_reports, workers
        )

    def receive(self, key: str, message: Message) -> str:
        """Pass a worker's message on to its job, and tell Tune what the worker does next."""
        try:
            return self._deliver(key, message)
        except Exception as error:
            self._error = error  # Raised here, it would reach the user as a Tune traceback.
            return STOP

    def lose(self, key: str, details: str) -> None:
        """The worker's process or node is gone."""
        if (attempt := self._running.get(key)) is None:
            return self.faults.forget(key)
        attempt.lost_workers += 1
        if attempt.lost_workers > RETRIES:
            self.receive(key, Message({}, failure=Failure(_cause_of_loss(details), details)))
        else:
            logger.warning("%s lost its worker, and goes on in another.", attempt.job.name)
            self._requeued.append(self._running.pop(key))
        return None

    def watch(self, trials: Iterable[TuneTrial]) -> None:
        """Never wait in silence."""
        now = time.monotonic()
        if any(t.status == TuneTrial.RUNNING and t.trial_id in self._running for t in trials):
            self._active_at = now
        elif now - self._active_at > PATIENCE:
            self._active_at = now
            self._cluster.check_resources()
            self.faults.check_some_left()
            if not self._told_of_waiting:
                logger.info("Waiting for Ray to start a worker; `ray status` shows what is free.")
                self._told_of_waiting = True

    def _deliver(self, key: str, message: Message) -> str:
        attempt = self._running[key]
        job = attempt.job
        for warning in message.warnings:
            self._warn_once(message, warning)
        if message.fatal is not None:
            raise message.fatal
        if self.faults.sets_aside(key, job, message):
            self._requeued.append(self._running.pop(key))
            if SET_ASIDE == STOP:
                self._warn_once(message, CANNOT_SET_ASIDE)
            return SET_ASIDE
        if message.place and job.on_start and not attempt.started:
            job.on_start(message.place)
        attempt.started = True
        if message.failure is not None:
            job.on_failure(message.failure)
        elif message.report is None:
            job.on_result(message.result)
        elif job.on_report is None or job.on_report(*message.report):
            return CONTINUE
        del self._running[key]
        if job.checkpoint is not None:
            job.checkpoint.unlink(missing_ok=True)
        return STOP

    def _warn_once(self, message: Message, warning: str) -> None:
        if warning not in self._warned:
            self._warned.add(warning)
            logger.warning("On %s: %s", message.place["host"], warning)

    def _ship(self, job: Job) -> ray.ObjectRef:
        """Send a task once for the jobs that follow each other on it, and then let go of it."""
        if id(job.task) not in self._shipped:
            needed = {id(attempt.job.task) for attempt in self._running.values()}
            self._shipped = {key: sent for key, sent in self._shipped.items() if key in needed}
            self._shipped[id(job.task)] = job.task, ray.put(job.task)
        return self._shipped[id(job.task)][1]


class _Orders(Searcher):
    def __init__(self, scheduler: _Scheduler) -> None:
        super().__init__()
        self._scheduler = scheduler

    def suggest(self, trial_id: str) -> dict[str, Envelope] | None:
        order = self._scheduler.next_order(trial_id)
        return None if order is None else {"order": Envelope(order)}

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The job has heard already."""


class _Decisions(FIFOScheduler):
    def __init__(self, scheduler: _Scheduler, idle_workers: int) -> None:
        super().__init__()
        self._scheduler = scheduler
        self._idle_workers = idle_workers
        self._added_at: dict[TuneTrial, float] = {}

    def on_trial_add(self, tune_controller: Any, trial: TuneTrial) -> None:
        self._added_at[trial] = time.monotonic()

    def choose_trial_to_run(self, tune_controller: Any) -> TuneTrial | None:
        """An idle worker goes to the newest job, unless one has waited long.

        An older job has a worker starting for it, which Tune would end, only to start another.
        """
        self._scheduler.watch(tune_controller.get_live_trials())
        self._added_at = {t: at for t, at in self._added_at.items() if t.status == t.PENDING}
        overdue = [t for t, at in self._added_at.items() if time.monotonic() - at > PATIENCE]
        return next(chain(overdue, reversed(self._added_at)), None)

    def on_trial_result(self, tune_controller: Any, trial: TuneTrial, result: dict) -> str:
        # Tune keeps one idle worker, and has no setting for more. Each that it ends while jobs
        # wait for a result would have to import torch again. Should this private cache move, jobs
        # only start more slowly.
        with suppress(AttributeError, TypeError):
            cache = tune_controller._tune_controller._actor_cache
            cache.increase_max(trial.placement_group_factory, by=self._idle_workers)
            self._idle_workers = 0
        decision = self._scheduler.receive(trial.trial_id, result["message"].empty())
        if decision != CONTINUE:
            trial.config["order"].empty()
        cleared = self._scheduler.faults.take_cleared()
        for other in [t for t in tune_controller.get_live_trials() if t.trial_id in cleared]:
            tune_controller.stop_trial(other)
        return decision

    def on_trial_error(self, tune_controller: Any, trial: TuneTrial) -> None:
        trial.config["order"].empty()
        self._scheduler.lose(trial.trial_id, str(trial.get_error()))


def _cause_of_loss(details: str) -> str:
    """From Ray's account of the last attempt."""
    if "OutOfMemoryError" in details:
        return "OutOfMemoryError: Ray ended the worker, because its node was out of memory."
    if "ActorDiedError" in details and "creation task" not in details:
        return f"Its worker died {RETRIES + 1} times: a crash, a lack of memory, or lost nodes."
    return details.strip().splitlines()[-1]
