"""What runs on Ray's workers: one training and its evaluation. Neither Optuna nor MLflow."""

import traceback
from pathlib import Path
from typing import Any

import torch

from cpjdot.conformal.evaluation import evaluate
from cpjdot.data.samples import Task
from cpjdot.training import train
from pipelines.cluster.connection import assigned_device
from pipelines.compare.jobs import Job, Record
from pipelines.compare.plan import reported_scores
from pipelines.results.stored import StoredRun
from pipelines.runs.perform import perform_run, stored_run


def run_job(
    job: Job, task: Task, folder: Path, checkpoint: Path | None
) -> tuple[Record, StoredRun | None]:
    """The job's record, and a reported run's predictions for the driver to store in `folder`."""
    device = assigned_device()
    try:
        settings = job.settings()
        if job.is_trial:
            trained = train(settings, task, device=device, checkpoint=checkpoint)
            return Record(job.point, trained.history), None
        result = perform_run(settings, task, device=device, checkpoint=checkpoint)
        run = stored_run(folder, result, task)
        return Record(job.point, run.history, measure(run)), run
    except Exception as error:
        if isinstance(error, OSError) and error.filename == str(checkpoint):
            raise  # a full disk is no fault of the method
        failure = f"{type(error).__name__}: {error}"
        record = Record(job.point, failure=failure, traceback=traceback.format_exc())
    # Outside the handler, whose traceback would keep the failed job's tensors alive.
    torch.cuda.empty_cache()
    return record, None


def measure(run: StoredRun) -> list[dict[str, Any]]:
    """Each held-out metric, averaged over the splits, for each reported score and level.

    The seed alone draws the splits, so all methods and scores are measured on the same ones.
    """
    measures = []
    for score in reported_scores(run.settings):
        evaluation = evaluate(
            run.heldout,
            run.settings.override({"eval.score": score}).eval,
            seed=run.settings.seed,
            validation=run.validation,
            class_groups=run.class_groups,
            conflicts=run.conflicts,
        )
        metrics = evaluation.metrics()
        for at, alpha in enumerate(evaluation.alphas):
            means = {name: float(values[at].mean()) for name, values in metrics.items()}
            measures.append({"score": score, "alpha": alpha, **means})
    return measures
