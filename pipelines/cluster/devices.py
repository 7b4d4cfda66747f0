"""Which GPUs torch can use, and what each job is given so that the jobs fill the machines."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from cpjdot.models.devices import device_problem
from pipelines.cluster.checks import slots

# Each process on a GPU holds about half a gigabyte of it before doing any work.
MOST_JOBS_ON_A_GPU = 8
DEVICE_ERROR = re.compile(r"\b(CUDA|CUBLAS|CUDNN|cuDNN|cuBLAS)(\b|_)")


@dataclass(frozen=True)
class Machine:
    """A node's resources as Ray counts them, and how many of its GPUs torch can use."""

    resources: Mapping[str, float]
    usable_gpus: int = 0


def gpu_problems(indices: Iterable[int]) -> list[str | None]:
    """Why torch cannot compute on each of these GPUs, or None where it can."""
    return [device_problem(f"cuda:{index}") for index in indices]


def may_be_the_gpus_fault(error: BaseException) -> bool:
    return isinstance(error, RuntimeError) and bool(DEVICE_ERROR.search(str(error)))


def job_size(
    machines: Sequence[Machine], *, images: bool, cpus: float | None, gpus: float | None
) -> tuple[float, float]:
    """The CPUs and GPUs of one job, where the user has not given them.

    A job on images takes a GPU, and its share of the CPUs to load them. A job on features is small:
    it takes a core, and a share of a GPU if every core can have one.
    """
    with_gpus = [machine.resources for machine in machines if machine.usable_gpus]
    if gpus is None and with_gpus:
        gpus = 1.0 if images else _gpu_share(machines, cpus or 1)
    if cpus is None and images and gpus:
        fitting = [(r.get("CPU", 0), slots({**r, "CPU": 10**6}, 1, gpus)) for r in with_gpus]
        cpus = min((cores // jobs for cores, jobs in fitting if jobs), default=1)
    return cpus or 1.0, gpus or 0.0


def _gpu_share(machines: Sequence[Machine], cpus: float) -> float:
    """Nothing, unless sharing runs as many jobs at once as the cores alone would."""
    jobs_on_a_gpu = 1
    for machine in machines:
        if jobs := slots(machine.resources, cpus, 0):
            if not 0 < machine.usable_gpus == machine.resources.get("GPU"):
                return 0.0
            jobs_on_a_gpu = max(jobs_on_a_gpu, math.ceil(jobs / machine.usable_gpus))
    # Ray counts in ten-thousandths.
    return 10_000 // jobs_on_a_gpu / 10_000 if jobs_on_a_gpu <= MOST_JOBS_ON_A_GPU else 0.0
