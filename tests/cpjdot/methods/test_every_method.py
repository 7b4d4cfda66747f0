"""What every entry of `METHODS` must do, on features and on images."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.testing import assert_close

from cpjdot.errors import DivergedError
from cpjdot.methods import METHODS
from cpjdot.models.backbones import build_backbone
from cpjdot.models.classifier import Classifier, Model
from cpjdot.settings.by_input import input_defaults
from cpjdot.training import train
from tests.cpjdot.methods.stepping import small_settings
from tests.synthetic import blob_task
from tune.space import load_space

pytestmark = pytest.mark.parametrize("name", METHODS)

PARTS = ("source", "labeled", "unlabeled", "validation", "heldout")
SIDE = 8

# Stages that change within a short run, and thresholds that let pseudo-labels through in it.
SHORT_RUN = {
    "cdac": {"confidence": 0.4},
    "decota": {"source_fraction": 0.25, "shots_fraction": 0.25, "confidence": 0.3},
    "proml": {"warmup_fraction": 0.3, "confidence": 0.4},
    "eftl": {"source_fraction": 0.25, "confidence": 0.4},
    "idmne": {"confidence": 0.4},
}


def tiny_backbone():
    """With BatchNorm and dropout, whose state a resumed run must also get right."""
    layers = nn.Conv2d(3, 6, 3), nn.BatchNorm2d(6), nn.ReLU(), nn.Dropout(0.1)
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten())


@pytest.fixture(scope="module")
def image_task(tmp_path_factory):
    """Blobs of three features, each drawn as a noisy image of that colour."""
    folder, generator = tmp_path_factory.mktemp("images"), np.random.default_rng(0)
    task = blob_task(classes=3, width=3, shots=2, rows=12, spread=2)

    def as_images(samples):
        paths = np.array([str(folder / f"{name}.png") for name in samples.ids], dtype=object)
        for path, colour in zip(paths, samples.features, strict=True):
            pixels = generator.normal(128 + 25 * colour, 10, (SIDE, SIDE, 3))
            Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(path)
        return replace(samples, features=None, paths=paths)

    return replace(task, **{part: as_images(task.part(part)) for part in PARTS})


@pytest.fixture(params=["features", "images"])
def short_run(request, name):
    """Settings and a task. Runs report before, at and after each change of stage."""
    if request.param == "features":
        return small_settings(name, {"train.reports": 8}, **SHORT_RUN.get(name, {})), blob_task()
    changes = {
        "model": {"backbone": f"{__name__}:tiny_backbone", "weights": "none", "image_size": SIDE},
        "train": {"steps": 8, "reports": 4, "batch_size": 4, "workers": 0},
    }
    settings = small_settings(name, changes, **SHORT_RUN.get(name, {}))
    return settings, request.getfixturevalue("image_task")


def without_timing(history):
    return [{k: v for k, v in record.items() if k != "train_seconds"} for record in history]


@pytest.mark.parametrize("hidden", [16, None])
def test_learns_an_easy_task_with_its_defaults(name, hidden):
    changes = {"train.steps": 80, "train.batch_size": 24, "model.hidden": hidden}
    (record,) = train(small_settings(name, changes), blob_task(spread=2), device="cpu").history
    assert record["validation/accuracy"] > 0.9


def test_an_exploding_run_is_an_error(name):
    settings = small_settings(name, {"train.learning_rate": 1e20})
    with pytest.raises(DivergedError):
        train(settings, blob_task(), device="cpu")


def test_its_search_space_holds_its_defaults_on_features(name):
    settings = small_settings(name)
    settings = settings.override({"method": input_defaults(settings.method, images=False)})
    space = load_space(name, settings)
    start = space.starting_point(settings)
    assert [key for key, domain in space.parameters.items() if start[key] not in domain] == []


def test_resumes_from_every_report_weight_for_weight(short_run, tmp_path):
    settings, task = short_run
    checkpoint, stops = tmp_path / "checkpoint", []

    def keep(record):
        stops.append(shutil.copy(checkpoint, tmp_path / f"step {record['step']}"))

    whole = train(settings, task, device="cpu", checkpoint=checkpoint, on_report=keep)
    for done, stop in enumerate(stops, 1):
        reports = []
        resumed = train(settings, task, device="cpu", checkpoint=stop, on_report=reports.append)
        assert without_timing(reports) == without_timing(whole.history[done:])
        assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)


def test_exports_a_model_that_its_architecture_rebuilds(short_run):
    settings, task = short_run
    model = train(settings, task, device="cpu").model
    members = [
        Classifier(
            model.architecture, build_backbone(settings.model)[0] if task.has_images else None
        )
        for _ in range(model.architecture.members)
    ]
    rebuilt = Model(members).eval()
    rebuilt.load_state_dict(model.state_dict())
    inputs = torch.randn(5, 3, SIDE, SIDE) if task.has_images else torch.randn(5, 12)
    assert torch.equal(rebuilt(inputs), model(inputs))
