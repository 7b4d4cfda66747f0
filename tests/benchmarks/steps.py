"""A whole fine-tuning step: drawing the batch, forward, transport, backward and update."""

import tempfile
from collections import deque
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import torch
import torchvision
from PIL import Image
from torch.nn import functional as F

from cpjdot.models.precision import uses_bfloat16
from cpjdot.settings.model import ModelSettings
from cpjdot.training.loop import prepare, run_steps
from tests.benchmarks.measure import Row, duration, race
from tests.synthetic import blob_task


def resnet_step_rows(bench, device="cpu"):
    device = torch.device(device)
    side, size = bench.size((224, 65 if device.type == "cuda" else 16), (32, 4))
    changes = {"model.weights": "none", "model.image_size": side, "train.batch_size": size}
    if device.type == "cpu":
        changes["train.workers"] = 0  # or images would be decoded during the other's turn
    with tempfile.TemporaryDirectory() as folder:
        task = _photo_task(Path(folder))
        settings = bench.settings("cpjdot", changes).override({"train.steps": 1})
        images = torch.cat(_inputs_of_step(settings, task, device, 0))
        steps = bench.size(50 if device.type == "cuda" else 2, 1)
        settings = settings.override({"train.steps": steps})
        per_turn = steps if images.is_cuda else 1  # each turn ends by waiting for the device
        contenders = {
            "ours": partial(_run, settings, task, device, steps_per_turn=per_turn),
            "bare": partial(_bare_run, images, steps, per_turn),
        }
        ours, bare = (seconds / steps for seconds in race(contenders, bench.size(3, 1)).values())
    work = f"A `cpjdot` ResNet-18 step from {len(images)} JPEG files, {side} px, {device.type}"
    against = f"bare forward, backward and update: {duration(bare)}"
    yield Row(work, duration(ours), against, f"{ours / bare:.2f}× its time")


def _run(settings, task, device, *, steps_per_turn):
    method, optimizer = prepare(settings, task, device)
    steps = settings.train.steps
    return _in_turns(run_steps(method, optimizer, range(steps)), steps, steps_per_turn)


def _in_turns(stream, steps, steps_per_turn):
    turns = range(0, steps, steps_per_turn)
    return (deque(islice(stream, steps_per_turn), maxlen=0) for _ in turns)


def _inputs_of_step(settings, task, device, step):
    """All that one step passes through the network and back."""
    method, optimizer = prepare(settings, task, device)
    inputs = []

    def record(backbone, arguments):
        if torch.is_grad_enabled():
            inputs.append(arguments[0])

    method.network.backbone.register_forward_pre_hook(record)
    deque(run_steps(method, optimizer, range(step, step + 1)), maxlen=0)
    return inputs


def _bare_run(images, steps, steps_per_turn):
    network = torchvision.models.resnet18(num_classes=4).to(images.device)
    sgd = torch.optim.SGD(network.parameters(), 1e-3, momentum=0.9, fused=True)
    labels = torch.arange(len(images), device=images.device) % 4

    half = images.is_cuda or uses_bfloat16(ModelSettings(), images.device)

    def step(_):
        with torch.autocast(images.device.type, enabled=half):
            loss = F.cross_entropy(network(images), labels)
        loss.backward()
        sgd.step()
        sgd.zero_grad()

    return _in_turns(map(step, range(steps)), steps, steps_per_turn)


def _photo_task(folder):
    """Four classes of generated photos, as large as Office-31's from Amazon."""
    generator = np.random.default_rng(0)
    paths = np.array([str(folder / f"{number}.jpg") for number in range(40)], dtype=object)
    for path in paths:
        coarse = Image.fromarray(generator.integers(0, 256, (40, 40, 3), dtype=np.uint8))
        coarse.resize((300, 300)).save(path)
    task = blob_task(classes=4, rows=20)
    parts = {name: task.part(name) for name in ("source", "labeled", "unlabeled", "validation")}
    photos = {
        k: replace(part, features=None, paths=paths[: len(part)]) for k, part in parts.items()
    }
    return replace(task, **photos)
