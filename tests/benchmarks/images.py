"""Embedding against a plain loop, and loading and fine-tuning against the first release."""

import json
import os
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from PIL import Image
from torchvision import transforms

from cpjdot.errors import InputError
from cpjdot.feeds.preprocessing import completed
from cpjdot.models.backbones import frozen_backbone
from cpjdot.models.embedding import Embedder
from cpjdot.models.precision import uses_bfloat16
from cpjdot.settings.model import ModelSettings
from tests.benchmarks.measure import METHODS, NO_RELEASE, faster, not_measured, race, run_script

EMBEDDED = {"timm/resnet18.a1_in1k": 256, "facebook/dinov2-small": 64}
PLAIN_BATCH = 32

# Both checkouts run this. It prints the seconds of each step's batches, or of each whole step.
_STEPS = """
import json, sys, time, torch
from cpjdot.config import load_settings
from cpjdot.data.load import load_task
try:
    from cpjdot.training.loop import prepare, run_steps
except ImportError:
    from cpjdot.training import prepare, run_steps
work, steps, changes = json.loads(sys.argv[1])
settings = load_settings(None, changes)
task, seconds = load_task(settings), {}
for name in sys.argv[2:]:
    method, optimizer = prepare(settings.override({"method.name": name}), task, torch.device("cpu"))
    for _ in range(2):  # the second pass meets the images of the first
        started = time.perf_counter()
        batches = method.feed.batches(method.draws(), range(steps))
        for _ in batches if work == "load" else run_steps(method, optimizer, range(steps)):
            pass
        seconds[name] = (time.perf_counter() - started) / steps
print(json.dumps(seconds))
"""


def embedding_rows(bench):
    with tempfile.TemporaryDirectory() as folder:
        photos = sorted(_domains(bench, Path(folder))["data.target"].rglob("*.jpg"))
        for name, count in EMBEDDED.items():
            count = bench.size(count, 2)
            paths = photos[:: len(photos) // count][:count]
            work = f"Embedding {_kind(bench)} with `{name}`, each"
            try:
                settings = completed(ModelSettings(backbone=name))
                ours, plain = _embedding_seconds(paths, settings, folder, bench.size(2, 1))
            except InputError:
                yield not_measured(work, "it needs the hub")
            else:
                yield faster(work, ours / count, "a plain channels-last loop", plain / count, 1)


def loading_rows(bench):
    work = f"Loading a fine-tuning batch of {_kind(bench)}, second pass"
    if bench.release is None:
        yield not_measured(work, NO_RELEASE)
        return
    ours, theirs = _step_seconds(bench, "load", bench.size(6, 1), METHODS, {})
    for method in METHODS:
        yield faster(f"{work}, `{method}`", ours[method], "the release", theirs[method], 5)


def fine_tuning_rows(bench):
    work = "A `cpjdot-plus` step that fine-tunes ResNet-18 on 48 images, cpu"
    if bench.release is None:
        yield not_measured(work, NO_RELEASE)
        return
    ours, theirs = _step_seconds(bench, "train", 1, ["cpjdot-plus"], {"train.batch_size": 16})
    yield faster(work, ours["cpjdot-plus"], "the release", theirs["cpjdot-plus"])


def _step_seconds(bench, work, steps, methods, changes):
    with tempfile.TemporaryDirectory() as folder:
        paths = {key: str(path) for key, path in _domains(bench, Path(folder)).items()}
        small = {"model.image_size": 32} if bench.quick else {}
        job = json.dumps([work, steps, {"model.weights": "none", **paths, **changes, **small}])
        return run_script(_STEPS, job, *methods), run_script(
            _STEPS, job, *methods, checkout=bench.release
        )


def _embedding_seconds(paths, settings, folder, rounds):
    """Ours starts with an empty cache, and pays for hashing the files and for filling it."""

    def ours():
        with patch.dict(os.environ, CPJDOT_CACHE=tempfile.mkdtemp(dir=folder)):
            embedder = Embedder(settings)
        return map(embedder.features, [paths])

    def plain():
        network = frozen_backbone(settings)[0].to(memory_format=torch.channels_last)
        return (_plain_loop(network, settings, all_) for all_ in [paths])

    return race({"ours": ours, "plain": plain}, rounds).values()


@torch.inference_mode()
def _plain_loop(network, settings, paths):
    resized = round(settings.image_size / settings.crop_fraction)
    transform = transforms.Compose(
        [
            transforms.Resize(resized, transforms.InterpolationMode(settings.interpolation)),
            transforms.CenterCrop(settings.image_size),
            transforms.ToTensor(),
            transforms.Normalize(settings.mean, settings.std),
        ]
    )
    features = []
    with torch.autocast("cpu", enabled=uses_bfloat16(settings, torch.device("cpu"))):
        for start in range(0, len(paths), PLAIN_BATCH):
            batch = paths[start : start + PLAIN_BATCH]
            images = torch.stack([transform(Image.open(path).convert("RGB")) for path in batch])
            features.append(network(images.contiguous(memory_format=torch.channels_last)))
    return torch.cat(features)


def _kind(bench):
    return "Office-31 photos" if bench.photos else "generated photos"


def _domains(bench, folder):
    """Office-31's Webcam and Amazon, or generated photos of their sizes."""
    domains = {"data.source": ("webcam", 560), "data.target": ("amazon", 300)}
    if bench.photos:
        return {key: bench.photos / name for key, (name, _) in domains.items()}
    generator = np.random.default_rng(0)
    for name, side in domains.values():
        for number in range(bench.size(400, 60)):
            path = folder / name / str(number % 4) / f"{number}.jpg"
            path.parent.mkdir(parents=True, exist_ok=True)
            coarse = Image.fromarray(generator.integers(0, 256, (40, 40, 3), dtype=np.uint8))
            coarse.resize((side, side)).save(path)
    return {key: folder / name for key, (name, _) in domains.items()}
