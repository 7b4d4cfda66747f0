"""Small generated images, whose colour gives their class away, and a tiny backbone for them."""

from dataclasses import replace

import numpy as np
from PIL import Image
from torch import nn

from cpjdot.data.samples import Samples, Task
from cpjdot.models.embedding import Embedder
from cpjdot.settings import Settings

CLASSES = ("red", "green", "blue")
TINY = "tests.photos:tiny"
BLOCKS = "tests.photos:with_blocks"
WIDTH = 6


def tiny():
    return nn.Sequential(nn.Conv2d(3, WIDTH, 3, stride=2), nn.BatchNorm2d(WIDTH), nn.ReLU())


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.mixing = nn.Conv2d(WIDTH, WIDTH, 1)

    def forward(self, maps):
        return maps + self.mixing(maps).tanh()


def with_blocks():
    return nn.Sequential(nn.Conv2d(3, WIDTH, 1, stride=2), nn.Sequential(Block(), Block(), Block()))


def photo_settings(**changes):
    """Changes are spelt `model__frozen=True`."""
    defaults = {
        "model.backbone": TINY,
        "model.weights": "none",
        "model.image_size": 14,
        "model.hidden": 8,
        "method.name": "st",
        "train.steps": 4,
        "train.reports": 2,
        "train.batch_size": 6,
    }
    return Settings().override(defaults | {k.replace("__", "."): v for k, v in changes.items()})


def write_photos(folder, count, seed=0, shift=0):
    """`folder/<class>/<row>.png`, with the classes in turn."""
    generator = np.random.default_rng(seed)
    labels = np.arange(count) % len(CLASSES)
    paths = [folder / CLASSES[label] / f"{row:03}.png" for row, label in enumerate(labels)]
    for path, label in zip(paths, labels, strict=True):
        colour = 40 + shift + 50 * np.eye(3)[label] + generator.uniform(0, 60, 3)
        pixels = colour + generator.uniform(0, 40, (16, 20, 3))
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels.astype(np.uint8)).save(path)
    names = np.array([str(path) for path in paths], dtype=object)
    return Samples(names, labels, paths=names)


def photo_task(folder, shift=60):
    """The target is brighter than the source by `shift`."""
    return Task(
        classes=CLASSES,
        source=write_photos(folder / "source", 18),
        labeled=write_photos(folder / "shots", 6, 1, shift),
        unlabeled=write_photos(folder / "pool", 12, 2, shift).without_labels(),
        validation=write_photos(folder / "validation", 12, 3, shift),
        heldout=write_photos(folder / "heldout", 36, 4, shift),
    )


def embedded(task, settings):
    embedder, parts = Embedder(settings.model), {}
    for name, part in vars(task).items():
        if isinstance(part, Samples):
            features, layers = embedder.features_and_layers(part.paths)
            parts[name] = replace(part, features=features, layers=layers)
    return replace(task, **parts)
