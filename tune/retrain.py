"""The final runs: the winner and its baseline on fresh seeds. Only these see held-out rows."""

import logging
from collections.abc import Mapping
from pathlib import Path

import ray
from ray.exceptions import RayError, RayTaskError

from cpjdot.data.samples import Task
from cpjdot.errors import InputError
from cpjdot.settings import Settings
from pipelines.cluster.connection import Cluster
from pipelines.runs.perform import RunResult, write_run
from tune.schedule import IDLE_SECONDS, RETRIES
from tune.trials import SweepError
from tune.worker import run_final

logger = logging.getLogger(__name__)


def fresh_runs(folder: Path, settings: Settings, seeds: int) -> dict[Path, Settings]:
    """A folder and settings for each of the seeds that follow the one the trials trained with."""
    fresh = range(settings.seed + 1, settings.seed + 1 + seeds)
    return {folder / f"seed-{seed}": settings.override({"seed": seed}) for seed in fresh}


def retrain(runs: Mapping[Path, Settings], task: Task, cluster: Cluster, checkpoints: Path) -> None:
    """Train on the workers, and write each run's folder here as soon as its result arrives."""
    workers, shared_task = cluster.workers, ray.put(task)
    remote = ray.remote(run_final).options(
        num_cpus=workers.cpus, num_gpus=workers.gpus, max_retries=RETRIES
    )
    queue = list(runs)
    running: dict[ray.ObjectRef, Path] = {}

    def checkpoint(folder: Path) -> Path:
        return checkpoints / f"{folder.parent.name}-{folder.name}.safetensors"

    def fill_slots() -> None:
        while queue and len(running) < workers.concurrent:
            folder = queue.pop(0)
            running[remote.remote(runs[folder], shared_task, checkpoint(folder))] = folder

    fill_slots()
    while running:
        ready, _ = ray.wait(list(running), timeout=IDLE_SECONDS)
        if not ready:
            cluster.check_resources()
            continue
        folder = running.pop(ready[0])
        result = _result(ready[0], runs[folder])
        fill_slots()
        write_run(folder, result, task, report=False)
        checkpoint(folder).unlink(missing_ok=True)
        done = len(runs) - len(queue) - len(running)
        logger.info("[%d/%d] %s, %s", done, len(runs), folder.parent.name, folder.name)


def _result(reference: ray.ObjectRef, settings: Settings) -> RunResult:
    try:
        return ray.get(reference)
    except RayError as error:
        cause = error.cause if isinstance(error, RayTaskError) else error
        if isinstance(cause, InputError | OSError):
            raise cause from None
        raise SweepError(
            f"Retraining {settings.method.name} with seed {settings.seed} failed. The trials are "
            "kept: run the command again, or add --pick TRIAL to deploy another. "
            f"{type(cause).__name__}: {str(cause).strip().partition(chr(10))[0]}"
        ) from None
