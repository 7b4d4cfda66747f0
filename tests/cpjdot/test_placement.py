"""The step stays on its device and never waits for it.

Meta tensors have no values, so reading one back raises, as does any shape that depends on data.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from cpjdot.settings import Settings
from cpjdot.training.loop import prepare, run_steps, train
from cpjdot.training.optimizer import Optimizer
from cpjdot.transport.sinkhorn import solve
from tests.synthetic import blob_task

META = torch.device("meta")
METHODS = ["st", "cpjdot", "cpjdot-plus"]

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


class OneDevice(TorchDispatchMode):
    """Refuses operands on two devices, as CUDA does and not every meta kernel would."""

    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.overloadpacket.__name__
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        assert len({t.device for t in tensors if t.ndim}) <= 1, f"{name} mixes devices"
        self.calls[name] += 1
        if name == "_fused_sgd_":  # in place, and without a meta kernel
            return None
        return operator(*args, **(kwargs or {}))


def small(name, changes=None):
    base = {"method.name": name, "train.steps": 4, "train.batch_size": 8, "train.reports": 1}
    if name == "cpjdot-plus":
        base["method.refreshes"] = 1  # at step 0; building the teacher's graph does wait
    return Settings().override(base | (changes or {}))


def last_step(method, optimizer):
    with OneDevice() as watch:
        (values,) = run_steps(method, optimizer, range(3, 4))
    assert all(value.device == META for value in values.values())
    assert watch.calls["_fused_sgd_"]
    return values


def test_the_check_notices_a_stray_cpu_tensor_and_a_read():
    on_device = torch.ones(3, device=META)
    with OneDevice(), pytest.raises(AssertionError, match="mixes devices"):
        on_device.index_select(0, torch.arange(2))
    with OneDevice(), pytest.raises(RuntimeError, match="meta"):
        bool(on_device.sum() > 0)


def test_the_solver_reports_on_the_device():
    with OneDevice():
        coupling = solve(torch.ones(5, 7, device=META), entropy_weight=0.5, marginal_penalty=0.5)
    assert [(part.device, part.shape) for part in coupling] == [(META, (5, 7))] + 3 * [(META, ())]


@pytest.mark.parametrize("name", METHODS)
def test_a_step_on_features_stays_on_the_device(name):
    last_step(*prepare(small(name), blob_task(), META))


def test_a_step_on_images_with_loss_scaling_stays_on_the_device(tmp_path):
    Image.new("RGB", (40, 40)).save(tmp_path / "photo.png")
    task = blob_task(rows=12)
    parts = {name: task.part(name) for name in ("source", "labeled", "unlabeled")}
    for name, part in parts.items():
        paths = np.full(len(part), str(tmp_path / "photo.png"), dtype=object)
        parts[name] = replace(part, features=None, paths=paths)
    settings = small("cpjdot", {"model.weights": "none", "model.image_size": 32})
    method, _ = prepare(settings, replace(task, **parts), META)
    last_step(method, Optimizer(method, settings.train, scale_loss=True))


@needs_gpu
@pytest.mark.parametrize("name", METHODS)
def test_steps_on_a_gpu_never_synchronise(name):
    steps = run_steps(*prepare(small(name), blob_task(), torch.device("cuda")), range(4))
    next(steps)  # moves the features, and lets the fused kernel check itself
    torch.cuda.set_sync_debug_mode("error")
    try:
        values = list(steps)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert all(value.is_cuda for value in values[-1].values())


@needs_gpu
def test_training_on_a_gpu_follows_training_on_the_cpu():
    cpu, gpu = (train(small("cpjdot"), blob_task(), device=d).history[-1] for d in ("cpu", "cuda"))
    losses = {name: value for name, value in cpu.items() if name.startswith("loss/")}
    assert {name: gpu[name] for name in losses} == pytest.approx(losses, rel=1e-2)
