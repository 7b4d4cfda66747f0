import json

import pytest

from cpjdot.errors import InputError
from cpjdot.settings import Settings
from tune.space import Range, Space
from tune.sweep.folder import claim_folder

SETTINGS = Settings().override({"data.source": "a.csv", "data.target": "b.csv"})
RATE = {"train.learning_rate": Range(0.001, 0.1)}


def launch(path, changes=None, parameters=RATE, objectives=("set_size",), data="content"):
    space = Space("space", parameters, objectives)
    with claim_folder(path, SETTINGS.override(changes or {}), space) as folder:
        folder.check_data(data)
        folder.save_manifest()
        return folder


def test_a_sweep_goes_on_with_moved_data_and_keeps_its_checkpoints(tmp_path):
    first = launch(tmp_path / "one")
    second = launch(tmp_path / "one", {"data.source": "moved.csv", "train.workers": 3})
    assert (first.resumed, second.resumed) == (False, True)
    assert first.checkpoints(tmp_path) == second.checkpoints(tmp_path)
    assert first.checkpoints(tmp_path) != launch(tmp_path / "two").checkpoints(tmp_path)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"changes": {"eval.alpha": 0.05}}, "eval.alpha was 0.1 and is now 0.05"),
        ({"parameters": {"train.learning_rate": Range(0.001, 1.0)}}, "train.learning_rate was"),
        ({"parameters": RATE | {"train.momentum": Range(0.0, 0.9)}}, "train.momentum was absent"),
        ({"objectives": ("accuracy",)}, "objectives was"),
        ({"data": "other content"}, "changed data"),
    ],
)
def test_a_change_is_refused_with_its_reason(tmp_path, change, reason):
    launch(tmp_path)
    manifest = (tmp_path / "sweep.json").read_bytes()
    with pytest.raises(InputError, match=reason):
        launch(tmp_path, **change)
    assert (tmp_path / "sweep.json").read_bytes() == manifest


def test_only_a_sweep_that_began_under_the_rule_keeps_trial_0_against_noise(tmp_path):
    assert launch(tmp_path).needs_clear_gain and launch(tmp_path).needs_clear_gain
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    del manifest["needs_clear_gain"]
    (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    assert not launch(tmp_path).needs_clear_gain


def test_a_weights_file_is_known_by_its_content(tmp_path):
    for name, content in (("one", "x"), ("copy", "x"), ("other", "y")):
        (tmp_path / name).write_text(content)
    launch(tmp_path / "out", {"model.weights": str(tmp_path / "one")})
    launch(tmp_path / "out", {"model.weights": str(tmp_path / "copy")})
    with pytest.raises(InputError, match=r"model\.weights was a file"):
        launch(tmp_path / "out", {"model.weights": str(tmp_path / "other")})


def test_another_jobs_results_are_refused_and_a_log_is_not(tmp_path):
    (tmp_path / "slurm-1.out").touch()
    (tmp_path / "summary.json").write_text("{}")
    with pytest.raises(InputError, match=r"summary\.json of another job"):
        launch(tmp_path)
    (tmp_path / "summary.json").unlink()
    assert not launch(tmp_path).resumed


def test_a_launch_that_never_began_leaves_no_folder(tmp_path):
    with claim_folder(tmp_path / "out", SETTINGS, Space("space", RATE)):
        pass
    assert not (tmp_path / "out").exists()
