"""The decisions of a launch, without Ray or MLflow."""

from unittest.mock import MagicMock

import numpy as np
import pytest

from cpjdot.errors import InputError
from cpjdot.models import embedding
from cpjdot.settings.loading import load_settings
from tests.photos import photo_settings, write_photos
from tests.synthetic import blob_task
from tune.space import Range, Space, load_space
from tune.sweep.folder import SweepFolder, claim_folder
from tune.sweep.launch import Sweep

SPACE = Space("space", {"train.learning_rate": Range(0.001, 0.1)})


@pytest.fixture
def launch(tmp_path, monkeypatch):
    monkeypatch.setattr(Sweep, "_extractor", lambda _, embedder: embedder.here)
    write_photos(tmp_path / "source", 6)
    write_photos(tmp_path / "target", 30, seed=1)
    inputs = {f"data__{name}": str(tmp_path / name) for name in ("source", "target")}

    def launch(*, alpha=0.4, cluster=None, pick=None):
        settings = photo_settings(model__frozen=True, eval__alpha=alpha, **inputs)
        with claim_folder(tmp_path / "out", settings, SPACE) as folder:
            Sweep(folder, settings, SPACE, MagicMock(), cluster or MagicMock(), pick=pick)

    return launch


def test_refusals_come_before_the_embedding(launch, tmp_path, monkeypatch):
    def refused(message, **options):
        with monkeypatch.context() as patch, pytest.raises(InputError, match=message):
            patch.setattr(embedding, "embedded", lambda *_: pytest.fail("It embedded first."))
            launch(**options)

    unshared = MagicMock(**{"check_storage.side_effect": InputError("not shared")})
    refused("validation rows", alpha=0.01)
    refused("not shared", cluster=unshared)
    assert not (tmp_path / "out").exists()
    launch()
    refused("not shared", cluster=unshared)
    refused("--pick needs a complete trial", pick=7)
    (tmp_path / "target/red/000.png").unlink()
    refused("changed data")


def test_a_search_of_views_keeps_its_given_settings_and_its_source(tmp_path, monkeypatch):
    task, inputs = (
        blob_task(rows=30),
        {f"data.{n}": f"{tmp_path / n}.npz" for n in ("source", "target")},
    )
    np.savez(tmp_path / "target", features=task.heldout.features, labels=task.heldout.labels)
    settings = load_settings("auto", inputs)
    space = load_space("crm", settings)

    def launch(rows, **options):
        source = task.source.take(slice(rows))
        np.savez(tmp_path / "source", features=source.features, labels=source.labels)
        with claim_folder(tmp_path / "out", settings, space) as folder:
            return Sweep(folder, settings, space, MagicMock(), MagicMock(), **options).settings

    first = launch(30, given=["train.optimizer"])
    assert (first.train.optimizer, first.train.learning_rate) == ("sgd", 0.001)
    assert launch(30) == first
    monkeypatch.setattr(SweepFolder, "is_topped_up", lambda *_: True)
    with pytest.raises(InputError, match="the source is not the one"):
        launch(25)
