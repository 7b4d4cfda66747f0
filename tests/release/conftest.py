import json
import shutil
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

from cpjdot.config import load_settings
from cpjdot.predictor import Predictor

HERE = Path(__file__).parent
RELEASES = {v: json.loads((HERE / f"{v}.json").read_text()) for v in ("0.1.0", "0.2.0")}
RECORDED, RECORDED_0_2 = RELEASES.values()
TRUST = "own_backbone:tiny,two_backbones:tiny,two_backbones:wide"
# Another CPU rounds differently, and training enlarges that. Another recipe moves far more.
PREDICTED, RETRAINED = 1e-4, 5e-3


def flags(command, out, recorded=RECORDED):
    """The very arguments with which the release began the job."""
    return [*recorded["commands"][command].split(), "--out", out]


def assert_predicts_as_recorded(folder, inputs, recorded, tolerance):
    prediction = Predictor.load(folder, trust=TRUST).predict(inputs, 0.2)
    np.testing.assert_allclose(prediction.probabilities, recorded["probabilities"], atol=tolerance)
    return prediction


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory, empty_database):
    folder = tmp_path_factory.mktemp("release")
    shutil.copy(empty_database, folder)
    for version in RELEASES:
        with tarfile.open(HERE / f"{version}.tar.xz") as archive:
            archive.extractall(folder / version, filter="data")
    return folder


@pytest.fixture
def stored(unpacked, tmp_path, monkeypatch):
    """A fresh copy of what release 0.1.0 stored, as the current folder."""
    return _enter_copy("0.1.0", unpacked, tmp_path, monkeypatch)


@pytest.fixture
def stored_0_2(unpacked, tmp_path, monkeypatch):
    """The same for release 0.2.0."""
    return _enter_copy("0.2.0", unpacked, tmp_path, monkeypatch)


def _enter_copy(version, unpacked, tmp_path, monkeypatch):
    folder = shutil.copytree(unpacked / version, tmp_path / "stored")
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", [*sys.path, str(unpacked / version)])
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{unpacked}/mlflow.db")
    return folder


@pytest.fixture(scope="session")
def project_folder(tmp_path_factory, unpacked):
    """A folder with what the examples' pages have made before them: the run `runs/digits`."""
    from cpjdot.data.load import load_task
    from pipelines.runs.perform import perform_run, write_run

    folder = tmp_path_factory.mktemp("project")
    settings = load_settings(None, {"method.name": "st", "train.steps": 20, "eval.repeats": 2})
    task = load_task(settings)
    write_run(folder / "runs/digits", perform_run(settings, task), task, report=False)
    (folder / "photos").symlink_to(unpacked / "0.1.0/photos")
    return folder


@pytest.fixture
def project(project_folder, unpacked, monkeypatch):
    """That folder, as the current one."""
    monkeypatch.chdir(project_folder)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{unpacked}/mlflow.db")
