"""Setting up a worker's process for a job: its threads, its GPU and its warnings."""

import functools
import logging
import math
import os
import warnings

import ray
import torch
from threadpoolctl import threadpool_limits

from pipelines.cluster.connection import PACKAGES, Workers
from pipelines.cluster.devices import gpu_problems
from pipelines.command.imports import end_imports

logger = logging.getLogger(__name__)


class UnusableGpuError(RuntimeError):
    """Torch cannot compute on this worker's GPU, although it can on others."""


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.sent: dict[str, bool] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.sent.setdefault(record.getMessage(), False)


_collector = _Collector()


def prepare_worker(workers: Workers) -> str:
    """Call this before each job. Returns the GPU that Ray assigned, else the CPU."""
    threads = max(1, math.floor(workers.cpus))
    _set_up_once(threads)
    torch.set_num_threads(threads)  # whatever OMP_NUM_THREADS the worker has inherited
    if not ray.get_gpu_ids():
        return "cpu"
    was_in_use = torch.cuda.is_initialized()
    if (problem := gpu_problems([0])[0]) is None:
        return "cuda"
    if not workers.expects_cuda:
        logger.warning("Jobs hold a GPU that torch cannot use (%s), and run on CPUs.", problem)
        return "cpu"
    if was_in_use:
        os._exit(1)  # Some CUDA errors last as long as the process. A new one will test the GPU.
    raise UnusableGpuError(problem)


def new_warnings() -> list[str]:
    """The warnings since the last call, for the driver to show: nobody reads a worker's log."""
    texts = [text for text, sent in list(_collector.sent.items()) if not sent]
    _collector.sent.update(dict.fromkeys(texts, True))
    return texts


@functools.cache
def _set_up_once(threads: int) -> None:
    end_imports()
    threadpool_limits(threads)
    for package in PACKAGES:
        logging.getLogger(package).addHandler(_collector)
    warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
