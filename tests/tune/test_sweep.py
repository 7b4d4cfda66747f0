"""The decisions of a launch, without Ray or MLflow."""

from unittest.mock import MagicMock

import pytest

from cpjdot.errors import InputError
from pipelines.runs import prepare
from tests.photos import photo_settings, write_photos
from tune import sweep
from tune.folder import claim_folder
from tune.space import Range, Space
from tune.trials import SweepError, Trial

SPACE = Space("space", {"train.learning_rate": Range(0.001, 0.1)})


@pytest.fixture
def launch(tmp_path):
    write_photos(tmp_path / "source", 6)
    write_photos(tmp_path / "target", 30, seed=1)
    inputs = {f"data__{name}": str(tmp_path / name) for name in ("source", "target")}

    def launch(*, alpha=0.4, cluster=None, pick=None, conclude=False):
        settings = photo_settings(model__frozen=True, eval__alpha=alpha, **inputs)
        with claim_folder(tmp_path / "out", settings, SPACE) as folder:
            cluster = cluster or MagicMock()
            opened = sweep.Sweep(folder, settings, SPACE, MagicMock(), cluster, pick=pick)
            return opened.conclude(seeds=1).winner.number if conclude else None

    return launch


def test_refusals_come_before_the_embedding(launch, tmp_path, monkeypatch):
    def refused(message, **options):
        with monkeypatch.context() as patch, pytest.raises(InputError, match=message):
            patch.setattr(prepare, "_embedded", lambda *_: pytest.fail("It embedded first."))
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


def test_a_pick_holds_until_another_succeeds(launch, monkeypatch):
    for name in ("Study", "Progress", "retrain", "evaluate_runs"):
        monkeypatch.setattr(sweep, name, MagicMock())
    for name in ("write_trials", "write_outcome", "track_outcome"):
        monkeypatch.setattr(sweep, name, MagicMock())
    sweep.Study().trials.return_value = [
        Trial(number, "COMPLETE", {}, [{"validation/set_size": number}]) for number in range(3)
    ]
    assert [launch(pick=pick, conclude=True) for pick in (None, 1, None)] == [0, 1, 1]
    sweep.retrain.side_effect = SweepError
    with pytest.raises(SweepError):
        launch(pick=2, conclude=True)
    sweep.retrain.side_effect = None
    assert [launch(pick=pick, conclude=True) for pick in (None, 0, None)] == [1, 0, 0]
