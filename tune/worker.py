"""What runs on Ray's workers: one job after another. Nothing here touches Optuna or MLflow."""

import errno
import functools
import os
import platform
import traceback
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import ray
import torch
from ray import tune as ray_tune

from cpjdot.data.samples import Task
from cpjdot.errors import InputError
from cpjdot.files.tensors import read_tensors
from cpjdot.settings import Settings
from cpjdot.training.loop import report_steps, train
from pipelines.cluster.connection import Workers
from pipelines.cluster.devices import may_be_the_gpus_fault
from pipelines.cluster.process import UnusableGpuError, new_warnings, prepare_worker
from tune.jobs import Failure, Record, Work

STORAGE_ERRORS = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS}


@dataclass(frozen=True)
class Order:
    """The part of a job that travels to its worker."""

    work: Work
    settings: Settings
    changes: dict[str, Any]
    task: "ray.ObjectRef[Task]"
    checkpoint: Path | None
    wants_reports: bool
    workers: Workers


@dataclass
class Message:
    """A report, a failure, an error that ends all jobs, or else the job's result.

    `blame` says whose fault a failure is: the job's, the GPU's, or perhaps either's.
    """

    place: dict[str, Any]
    warnings: Sequence[str] = ()
    report: tuple[int, Record] | None = None
    failure: Failure | None = None
    blame: Literal["job", "gpu", "either"] = "job"
    fatal: Exception | None = None
    result: Any = None


class Envelope:
    """Carries an order or a message through Tune, which copies and keeps whatever it can see."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __deepcopy__(self, memo: object) -> "Envelope":
        return self

    def empty(self) -> Any:
        content, self.content = self.content, None
        return content


def train_trial(settings: Settings, task: Task, **options: Any) -> list[Record]:
    """The work of a trial: its reports, of which the last holds the objectives."""
    return train(settings, task, **options).history


def run_order(config: dict[str, Envelope]) -> None:
    """Tune's trainable. Errors are messages too, so that the worker can be reused."""
    # Tune ends a job's thread at its next message, and waits this long for data loaders to close.
    os.environ["TUNE_FUNCTION_THREAD_TIMEOUT_S"] = "120"
    order: Order = config["order"].content
    place = _place()

    def send(**content: Any) -> None:
        ray_tune.report({"message": Envelope(Message(place, new_warnings(), **content))})

    def report(record: Record) -> None:
        steps = report_steps(settings)
        if order.wants_reports and record["step"] < steps[-1]:
            send(report=(steps.index(int(record["step"])) + 1, record))

    try:
        place["device"] = device = prepare_worker(order.workers)
        earlier = _stored_reports(order.checkpoint)
    except UnusableGpuError as error:
        return send(failure=Failure(str(error)), blame="gpu")
    except InputError as error:
        return send(fatal=error)
    try:
        settings = order.settings.override(order.changes)
        # A crash may have come between saving a checkpoint and reporting it.
        for record in earlier:
            report(record)
        options = {"device": device, "checkpoint": order.checkpoint, "on_report": report}
        result = order.work(settings, _fetched(order.task), **options)
    except Exception as error:
        if isinstance(error, OSError) and (
            error.errno in STORAGE_ERRORS or error.filename == str(order.checkpoint)
        ):
            return send(fatal=error)
        cause = f"{type(error).__name__}: {error}".strip().splitlines()[0]
        failure = Failure(cause, traceback.format_exc())
        blame = "either" if place["gpus"] and may_be_the_gpus_fault(error) else "job"
    else:
        return send(result=result)
    # Outside the handler, whose traceback would keep the failed job's tensors alive.
    with suppress(RuntimeError):  # after some CUDA errors, every call fails
        torch.cuda.empty_cache()
    return send(failure=failure, blame=blame)


def _stored_reports(checkpoint: Path | None) -> list[Record]:
    """The reports in a checkpoint, if there is one. A damaged one is never silently replaced."""
    if checkpoint is not None and not checkpoint.parent.is_dir():
        raise InputError(
            f"Node {platform.node()} does not see {checkpoint.parent}. Give --out, or a search's "
            "--storage, a folder that every node shares."
        )
    if checkpoint is None or not checkpoint.exists():
        return []
    try:
        return read_tensors(checkpoint)[1]["history"]
    except InputError as error:
        raise InputError(
            f"{error} To repeat only that run from its start, delete the file first."
        ) from None


@functools.lru_cache(1)
def _fetched(task: "ray.ObjectRef[Task]") -> Task:
    """Feature arrays stay in the node's shared memory."""
    return ray.get(task)


def _place() -> dict[str, Any]:
    return {
        "host": platform.node(),
        "node": ray.get_runtime_context().get_node_id()[:8],
        "pid": os.getpid(),
        "gpus": ",".join(map(str, ray.get_gpu_ids())),
        "code": str(Path(__file__).parents[1]),
    }
