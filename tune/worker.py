"""What runs on Ray's workers: a trial, and a final run. Neither touches Optuna or MLflow."""

import errno
import functools
import os
import platform
import traceback
from pathlib import Path
from typing import Any

import ray
import torch
from ray import tune as ray_tune

from cpjdot.data.samples import Task
from cpjdot.errors import InputError
from cpjdot.files.tensors import read_tensors
from cpjdot.settings import Settings
from cpjdot.training.checkpoint import Record
from cpjdot.training.loop import report_steps, train
from pipelines.cluster.connection import assigned_device
from pipelines.runs.perform import RunResult, perform_run

STORAGE_ERRORS = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS}


def run_trial(config: dict[str, Any], settings: Settings, task: "ray.ObjectRef[Task]") -> None:
    """Train one point, and send the driver one message per report or error.

    The driver ends the trial at its last report. Errors are messages too, so that the worker is
    reused and Tune retries only trials whose process or node was lost.
    """
    # Tune ends a trial's thread at its next message, and waits this long for data loaders to close.
    os.environ["TUNE_FUNCTION_THREAD_TIMEOUT_S"] = "120"
    checkpoint = Path(config["checkpoint"])
    message: dict[str, Any] = {"worker": _whereabouts()}

    def send(**content: Any) -> None:
        # As pairs, because Tune flattens dictionaries.
        ray_tune.report({"message": list((message | content).items())})
        message.clear()

    def report(record: Record) -> None:
        steps = report_steps(settings)
        index = steps.index(int(record["step"])) + 1
        send(report=(index, record, index == len(steps)))

    try:
        earlier = stored_history(checkpoint)
    except InputError as error:
        return send(fatal=error)
    try:
        settings = settings.override(dict(config["parameters"]))
        # A crash may have come between saving a checkpoint and reporting it.
        for record in earlier:
            report(record)
        device = assigned_device()
        train(settings, _fetched(task), device=device, checkpoint=checkpoint, on_report=report)
    except Exception as error:
        if isinstance(error, OSError) and (
            error.errno in STORAGE_ERRORS or error.filename == str(checkpoint)
        ):
            return send(fatal=error)
        failure = f"{type(error).__name__}: {error}", traceback.format_exc()
    else:
        return None
    # Outside the handler, whose traceback would keep the failed trial's tensors alive.
    torch.cuda.empty_cache()
    return send(failure=failure)


def run_final(settings: Settings, task: Task, checkpoint: Path) -> RunResult:
    stored_history(checkpoint)
    return perform_run(settings, task, device=assigned_device(), checkpoint=checkpoint)


def stored_history(checkpoint: Path) -> list[Record]:
    """The reports in a checkpoint, if there is one. A damaged one is never silently replaced."""
    if not checkpoint.parent.is_dir():
        raise InputError(
            f"Node {platform.node()} does not see {checkpoint.parent}. Give --storage a folder "
            "that every node shares."
        )
    if not checkpoint.exists():
        return []
    try:
        return read_tensors(checkpoint)[1]["history"]
    except InputError as error:
        raise InputError(
            f"{error} To repeat only that run from its start, delete the file first."
        ) from None


@functools.cache
def _fetched(task: "ray.ObjectRef[Task]") -> Task:
    """Once per worker. Feature arrays stay in the node's shared memory."""
    return ray.get(task)


def _whereabouts() -> dict[str, Any]:
    return {
        "host": platform.node(),
        "node": ray.get_runtime_context().get_node_id()[:8],
        "pid": os.getpid(),
        "gpus": ",".join(map(str, ray.get_gpu_ids())),
        "device": assigned_device(),
        "code": str(Path(__file__).parents[1]),
    }
