import pytest
import torch

from pipelines.cluster.checks import slots
from pipelines.cluster.devices import Machine, job_size, may_be_the_gpus_fault


def machine(cores, gpus, usable=None):
    return Machine({"CPU": cores, "GPU": gpus}, gpus if usable is None else usable)


@pytest.mark.parametrize(
    ("machines", "images", "given", "size", "at_once"),
    [
        ([machine(96, 8)], True, {}, (12, 1), 8),
        ([machine(96, 8)], True, {"gpus": 0.5}, (6, 0.5), 16),
        ([machine(96, 8)], True, {"cpus": 4}, (4, 1), 8),
        ([machine(96, 8, usable=7)], True, {}, (12, 1), 8),
        ([machine(0, 0), machine(16, 2), machine(12, 4)], True, {}, (3, 1), 6),
        ([machine(2, 4)], True, {}, (1, 1), 2),
        ([machine(12, 1, usable=0)], True, {}, (1, 0), 12),  # a Mac, or an old driver
        ([machine(32, 1)], False, {}, (1, 0), 32),
        ([machine(0, 0), machine(6, 2)], False, {}, (1, 0.3333), 6),
        ([machine(6, 2), machine(8, 0)], False, {}, (1, 0), 14),
        ([machine(6, 2, usable=1)], False, {}, (1, 0), 6),
        ([machine(32, 1)], False, {"gpus": 1}, (1, 1), 1),
    ],
)
def test_defaults_fill_the_machines(machines, images, given, size, at_once):
    assert job_size(machines, images=images, **{"cpus": None, "gpus": None} | given) == size
    assert sum(slots(each.resources, *size) for each in machines) == at_once


def test_only_cudas_errors_put_a_gpu_in_doubt():
    assert may_be_the_gpus_fault(torch.OutOfMemoryError("CUDA out of memory."))
    assert may_be_the_gpus_fault(RuntimeError("cuDNN error: CUDNN_STATUS_NOT_INITIALIZED"))
    assert not may_be_the_gpus_fault(RuntimeError("found two devices, cuda:0 and cpu"))
    assert not may_be_the_gpus_fault(ValueError("no class is named CUDA"))
