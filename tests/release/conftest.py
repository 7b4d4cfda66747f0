import json
import shutil
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

from cpjdot.predictor import Predictor

HERE = Path(__file__).parent
RECORDED = json.loads((HERE / "recorded.json").read_text())
TRUST = "own_backbone:tiny"
# Another CPU rounds differently, and training enlarges that. Another recipe moves far more.
PREDICTED, RETRAINED = 1e-4, 5e-3


def flags(command, out):
    """The very arguments with which the release began the job."""
    return [*RECORDED["commands"][command].split(), "--out", out]


def assert_predicts_as_recorded(folder, inputs, recorded, tolerance):
    prediction = Predictor.load(folder, trust=TRUST).predict(inputs, 0.2)
    np.testing.assert_allclose(prediction.probabilities, recorded["probabilities"], atol=tolerance)
    return prediction


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory, empty_database):
    folder = tmp_path_factory.mktemp("release")
    shutil.copy(empty_database, folder)
    with tarfile.open(HERE / "stored.tar.xz") as archive:
        archive.extractall(folder / "stored", filter="data")
    return folder


@pytest.fixture
def stored(unpacked, tmp_path, monkeypatch):
    """A fresh copy of what the release stored, as the current folder."""
    folder = shutil.copytree(unpacked / "stored", tmp_path / "stored")
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", [*sys.path, str(unpacked / "stored")])
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{unpacked}/mlflow.db")
    return folder
