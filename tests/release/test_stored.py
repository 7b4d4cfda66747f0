"""What 0.1.0 stored predicts, evaluates, resumes and retrains as it did. See make_0_1_0.py."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from cpjdot.config import load_settings
from cpjdot.data.load import fingerprint, load_task
from cpjdot.errors import InputError
from cpjdot.predictor import Predictor
from cpjdot.training import train
from pipelines import train as train_command
from pipelines.runs.perform import evaluate_runs, perform_run, write_run
from pipelines.tracking.journal import Journal
from tests.release.conftest import (
    PREDICTED,
    RECORDED,
    RETRAINED,
    TRUST,
    assert_predicts_as_recorded,
    flags,
)

pytestmark = pytest.mark.usefixtures("stored")

INPUTS = {"run": "new.csv", "fine-tuned": "photos/new", "frozen": "photos/new"}
TABLES = {"data.source": "source.csv", "data.target": "target.csv"}
PHOTOS = {"data.source": "photos/studio", "data.target": "photos/field"}


@pytest.mark.parametrize("name", INPUTS)
def test_models_give_the_same_sets_also_when_saved_again_or_recalibrated(name):
    recorded, inputs = RECORDED["models"][name], INPUTS[name]
    Predictor.load(name).save("again")
    for folder in (name, "again"):
        prediction = assert_predicts_as_recorded(folder, inputs, recorded, PREDICTED)
        assert prediction.sets == recorded["sets"]
    recalibrated = Predictor.load(name, trust=TRUST).recalibrate(inputs)
    assert recalibrated.predict(inputs, 0.45).sets == recorded["recalibrated"]


def test_an_embedded_table_still_fits_its_model():
    assert_predicts_as_recorded("frozen", "embedded.parquet", RECORDED["models"]["frozen"], 1e-3)


def test_an_mlflow_model_runs_on_todays_code():
    """As it must in a program that has already imported cpjdot."""
    import mlflow
    import pandas as pd

    table = pd.read_csv("new.csv")
    frame = mlflow.pyfunc.load_model("mlflow-model").predict(table, params={"alpha": 0.2})
    assert frame["set"].tolist() == RECORDED["models"]["run"]["sets"]
    assert frame["id"].tolist() == table["id"].tolist()


@pytest.mark.parametrize("name", INPUTS)
def test_runs_evaluate_to_their_stored_summary(name):
    stored, summary = (
        json.loads(Path(name, "summary.json").read_text()),
        evaluate_runs([Path(name)]),
    )
    assert stored.keys() - {"format_version"} <= summary.summary.keys()
    for metric in ("set_size", "coverage", "accuracy"):
        assert summary.summary[metric]["mean"] == pytest.approx(stored[metric]["mean"], rel=1e-3)


@pytest.mark.parametrize("method", RECORDED["methods"])
def test_each_methods_checkpoint_trains_on_to_the_same_model(method):
    recorded = RECORDED["methods"][method]
    task = load_task(load_settings("run/settings.yaml", TABLES))
    checkpoint, steps = Path("checkpoints", f"{method}.safetensors"), []
    trained = train(
        load_settings(None, recorded["changes"]),
        task,
        checkpoint=checkpoint,
        on_report=lambda record: steps.append(record["step"]),
    )
    assert steps == [8, 12, 16, 20, 24]
    logits = trained.model(torch.tensor(task.validation.features[:3])).detach()
    np.testing.assert_allclose(logits, recorded["logits"], atol=RETRAINED, rtol=RETRAINED)


@pytest.mark.parametrize(
    ("file", "moved", "inputs", "recorded"),
    [
        ("best.yaml", TABLES, "new.csv", RECORDED["sweep"]),
        ("fine-tuned/settings.yaml", PHOTOS, "photos/new", RECORDED["models"]["fine-tuned"]),
    ],
)
def test_settings_files_retrain_their_model(file, moved, inputs, recorded):
    settings = load_settings(file, moved)
    task = load_task(settings)
    write_run(Path("again"), perform_run(settings, task), task, report=False)
    assert_predicts_as_recorded("again", inputs, recorded, RETRAINED)


def test_the_built_in_task_is_split_as_it_was():
    Path("released.yaml").write_text("format_version: 1")
    assert fingerprint(load_task(load_settings("released.yaml"))) == RECORDED["surface"]["digits"]


@pytest.mark.parametrize(
    ("name", "folder"),
    [("run", "run-interrupted"), ("fine-tuned", "fine-tuned-interrupted"), ("frozen", "frozen")],
)
def test_a_run_goes_on_under_its_own_command(name, folder):
    runs = list(Journal(Path(folder)).events)
    train_command.main(flags(name, folder))
    assert_predicts_as_recorded(folder, INPUTS[name], RECORDED["models"][name], RETRAINED)
    assert list(Journal(Path(folder)).events) == runs
    with pytest.raises(InputError, match=r"settings: train\.momentum was [^;]*$"):
        train_command.main([*flags(name, folder), "--set", "train.momentum=0.5"])
