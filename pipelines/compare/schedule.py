"""Running the jobs that are due on Ray, until none is left."""

import logging
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path

import ray
from ray.exceptions import RayError, RayTaskError

from cpjdot.data.samples import Task
from pipelines.cluster.connection import Cluster
from pipelines.compare.folder import ComparisonFolder
from pipelines.compare.jobs import OBJECTIVE, Job, Record, due_jobs, outline
from pipelines.compare.plan import Plan
from pipelines.compare.worker import run_job
from pipelines.results.stored import store_run

logger = logging.getLogger(__name__)

Split = tuple[str, int]

CRASH_RETRIES = 2
QUIET_SECONDS = 30


class Scheduler:
    """`tasks` holds each task under its label and seed. `on_record` hears of each job that ends."""

    def __init__(
        self,
        plan: Plan,
        tasks: Mapping[Split, Task],
        folder: ComparisonFolder,
        cluster: Cluster,
        on_record: Callable[[Job, Record], None],
    ) -> None:
        self.plan, self.tasks, self.folder, self.cluster = plan, tasks, folder, cluster
        self.on_record = on_record
        self.waiting = deque(j for e in plan.entries for j in due_jobs(plan, e, folder.record))
        self.running: dict[ray.ObjectRef, Job] = {}
        self.shipped: dict[Split, ray.ObjectRef] = {}
        self.remote_job = ray.remote(
            num_cpus=cluster.workers.cpus,
            num_gpus=cluster.workers.gpus,
            max_retries=CRASH_RETRIES,
            max_calls=0,  # by default, Ray starts a new process for each job that uses a GPU
        )(run_job)

    def run(self) -> None:
        finished = [is_finished for _, is_finished in outline(self.plan, self.folder.record)]
        done = sum(finished)
        self._fill()
        try:
            while self.running:
                ready, _ = ray.wait(list(self.running), timeout=QUIET_SECONDS)
                if not ready:
                    self.cluster.check_resources()
                    continue
                job = self.running.pop(ready[0])
                self._fill()  # first, so that no worker waits for the disk
                record = self._collect(job, ready[0])
                if job.is_trial:
                    self.waiting.extendleft(
                        due_jobs(self.plan, job.entry, self.folder.record)[::-1]
                    )
                    self._fill()
                self.on_record(job, record)
                done += 1
                logger.info("[%d/%d] %s: %s", done, len(finished), job, _outcome(job, record))
        finally:
            for abandoned in self.running:
                ray.cancel(abandoned, force=True)

    def _fill(self) -> None:
        while self.waiting and len(self.running) < self.cluster.workers.concurrent:
            job = self.waiting.popleft()
            split = job.entry.task, job.seed
            if split not in self.shipped:
                # Jobs go task by task, so the cluster need not hold the data of them all.
                active = {other.entry.task for other in (job, *self.running.values())}
                self.shipped = {s: data for s, data in self.shipped.items() if s[0] in active}
                self.shipped[split] = ray.put(self.tasks[split])
            place = self.folder.job_folder(job)
            pending = self.remote_job.remote(job, self.shipped[split], place, self._checkpoint(job))
            self.running[pending] = job

    def _checkpoint(self, job: Job) -> Path | None:
        """Jobs on features take seconds, and are cheaper to repeat than to checkpoint."""
        if not self.tasks[job.entry.task, job.seed].has_images:
            return None
        return self.folder.job_folder(job) / "checkpoint.safetensors"

    def _collect(self, job: Job, pending: ray.ObjectRef) -> Record:
        try:
            record, run = ray.get(pending)
        except RayTaskError as error:
            raise error.cause from None
        except RayError as error:
            cause = f"{type(error).__name__}: its worker was lost {CRASH_RETRIES + 1} times."
            record, run = Record(job.point, failure=cause, traceback=str(error)), None
        if run is not None:
            store_run(run)
        self.folder.save_record(job, record)
        if checkpoint := self._checkpoint(job):
            checkpoint.unlink(missing_ok=True)
        return record


def _outcome(job: Job, record: Record) -> str:
    if record.failure:
        return f"failed with {record.failure.splitlines()[0]}"
    if job.is_trial:
        return f"validation set size {record.history[-1][OBJECTIVE]:.2f}"
    return f"set size {record.measures[0]['set_size']:.2f}"
