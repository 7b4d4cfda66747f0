"""One launch of a comparison: read the data, run the missing jobs, and write the tables."""

import logging
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cpjdot.auto.tuning import (
    TunedView,
    check_tunable,
    tune_view,
    tunes_backbone,
    with_tuning_defaults,
)
from cpjdot.data.load import fingerprint
from cpjdot.data.samples import Task
from cpjdot.errors import InputError
from pipelines.cluster.connection import Cluster
from pipelines.cluster.embedding import RayExtractor
from pipelines.results.run import StoredRun
from pipelines.results.stored import store_run
from pipelines.runs.perform import check_evaluable
from pipelines.runs.prepare import CheckedData, check_data
from pipelines.tracking import Tracker
from pipelines.tracking.datasets import log_datasets
from tune.comparison.folder import ComparisonFolder
from tune.comparison.formats import markdown
from tune.comparison.jobs import OBJECTIVE, JobRecord, PlannedJob, due_jobs, outline
from tune.comparison.outputs import FILES, gather_results, write_outputs
from tune.comparison.plan import SEARCH_SEED, Plan
from tune.comparison.tables import BY_CLASS, describe
from tune.comparison.tracking import ComparisonTracking
from tune.comparison.work import run_and_measure
from tune.jobs import Failure, Job, Jobs, Work
from tune.scheduler import run_jobs
from tune.trials import view_name
from tune.worker import train_trial

logger = logging.getLogger(__name__)

CHECKPOINT = "checkpoint.safetensors"

Splits = dict[tuple[str, int], Task]  # by the task's label and the seed


def compare(
    plan: Plan, folder: ComparisonFolder, tracker: Tracker, cluster: Cluster | None
) -> tuple[str, bool]:
    """The tables to print, and whether a reported run failed. Finished jobs need no `cluster`."""
    data = _checked_data(plan)
    if cluster is not None:
        searched = {entry.task: entry.settings for entry in plan.entries if entry.tunes_views}
        images = [
            label
            for label, own in data.items()
            if own.trains_on_images
            or (label in searched and check_tunable(searched[label], own.tasks[0]))
        ]
        cluster.connect(
            {settings.model.backbone for settings in plan.tasks.values()}, images=bool(images)
        )
        for label in images:
            cluster.check_inputs(plan.tasks[label], data[label].tasks[0])
        if images:
            cluster.check_storage(folder.path, "Give --out a folder that every node shares.")
    splits, fingerprints = _ready_splits(plan, data, folder, cluster)
    folder.save_manifest()
    tracking = ComparisonTracking(tracker, plan)
    for label, settings in plan.tasks.items():
        task = data[label].tasks[-1]
        log_datasets(tracking.parent, settings.data, task, fingerprints[label])
    if cluster is not None:
        run_jobs(iter(_MissingJobs(plan, splits, folder, tracking)), lambda: cluster)
    for job, finished in outline(plan, folder.record):
        if finished and (record := folder.record(job)):
            tracking.log_job(job, record)

    caveats = [
        f"{name}: {text}" for name in plan.tasks for text in splits[name, plan.seeds[0]].caveats
    ]
    results = gather_results(plan, folder, caveats)
    tables = write_outputs(folder.path, plan.name, results)
    tracking.log_results(results, [folder.path / name for name in FILES])
    shown = tables[: 2 if len(plan.tasks) > 1 else 1] + (tables[-1:] if results.failed else [])
    shown += [table for table in tables if table.title in BY_CLASS]
    return markdown(describe(results), shown), bool(results.failed)


class _MissingJobs:
    """Each job as it becomes due. The driver stores what a worker returns."""

    def __init__(
        self, plan: Plan, splits: Splits, folder: ComparisonFolder, tracking: ComparisonTracking
    ) -> None:
        self._plan, self._splits, self._folder, self._tracking = plan, splits, folder, tracking
        self._due = deque(job for e in plan.entries for job in due_jobs(plan, e, folder.record))
        finished = [is_finished for _, is_finished in outline(plan, folder.record)]
        self._done, self._total, self._running = sum(finished), len(finished), 0

    def __iter__(self) -> Jobs:
        while self._due or self._running:
            yield self._start(self._due.popleft()) if self._due else None

    def _start(self, job: PlannedJob) -> Job:
        self._running += 1
        task, place = self._splits[job.entry.task, job.seed], self._folder.job_folder(job)
        work: Work = train_trial
        settings, tunes_view = job.entry.settings, job.is_trial and job.entry.tunes_views
        if tunes_view:
            work, settings = tune_view, with_tuning_defaults(settings, task)
        elif not job.is_trial:
            tuned = {view_name(n): TunedView.load(self._view_file(job, n)) for n in job.views}
            work = partial(run_and_measure, place, self._plan.scores, tuned)
        # Jobs on features take seconds, and are cheaper to repeat than to checkpoint.
        is_long = task.has_images or (tunes_view and tunes_backbone(task))
        return Job(
            str(job),
            work,
            settings,
            task,
            changes={**job.point, "seed": job.seed},
            checkpoint=place / CHECKPOINT if is_long else None,
            on_result=partial(self._store_trial if job.is_trial else self._store_run, job),
            on_failure=partial(self._store_failure, job),
        )

    def _view_file(self, job: PlannedJob, trial: int) -> Path:
        return (
            self._folder.job_folder(PlannedJob(job.entry, SEARCH_SEED, trial)) / "view.safetensors"
        )

    def _store_trial(self, job: PlannedJob, history: Any) -> None:
        if job.entry.tunes_views:
            history, view = history
            view.save(self._view_file(job, job.trial))
        figure = f"validation set size {history[-1][OBJECTIVE]:.2f}"
        self._end(job, JobRecord(job.point, history), figure)

    def _store_run(self, job: PlannedJob, result: tuple[StoredRun, JobRecord]) -> None:
        run, record = result
        store_run(run)
        figure = f"set size {record.measures[0]['set_size']:.2f}"
        self._end(job, replace(record, point=job.point), figure)

    def _store_failure(self, job: PlannedJob, failure: Failure) -> None:
        record = JobRecord(job.point, failure=failure.cause, traceback=failure.details)
        self._end(job, record, f"failed with {failure.cause}")

    def _end(self, job: PlannedJob, record: JobRecord, outcome: str) -> None:
        self._folder.save_record(job, record)
        self._tracking.log_job(job, record)
        self._running -= 1
        self._done += 1
        logger.info("[%d/%d] %s: %s", self._done, self._total, job, outcome)
        if job.is_trial:
            self._due.extendleft(due_jobs(self._plan, job.entry, self._folder.record)[::-1])


def _checked_data(plan: Plan) -> dict[str, CheckedData]:
    """Read and check every task before any is embedded, and split it once for each seed."""
    data = {}
    for label, settings in plan.tasks.items():
        logger.info("Task %s", label)
        # The search's split is always drawn: launches that share no other seed still share it.
        seeds = [*plan.seeds, SEARCH_SEED]
        with _naming(label):
            data[label] = check_data([settings.override({"seed": seed}) for seed in seeds])
            for entry in plan.entries:
                if entry.task == label:
                    check_evaluable(entry.settings, data[label].tasks[0])
            if plan.trials and not len(data[label].tasks[-1].validation):
                raise InputError("--trials needs validation rows, and there are none. Add some.")
    return data


def _ready_splits(
    plan: Plan, data: Mapping[str, CheckedData], folder: ComparisonFolder, cluster: Cluster | None
) -> tuple[Splits, dict[str, str]]:
    """The splits, and each task's fingerprint on the split that all launches share."""
    splits, fingerprints = {}, {}
    elsewhere = None if cluster is None else partial(RayExtractor, cluster)
    for label, checked in data.items():
        with _naming(label):
            tasks = dict(
                zip([*plan.seeds, SEARCH_SEED], checked.ready_tasks(elsewhere), strict=True)
            )
        by_seed = {seed: fingerprint(task) for seed, task in tasks.items()}
        folder.bind_data(label, by_seed)
        fingerprints[label] = by_seed[SEARCH_SEED]
        tasks[SEARCH_SEED] = plan.tasks[label].protocol.for_representation(tasks[SEARCH_SEED])
        splits.update({(label, seed): task for seed, task in tasks.items()})
    return splits, fingerprints


@contextmanager
def _naming(task: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Task {task}: {error}") from None
