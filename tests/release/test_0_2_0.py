"""What 0.2.0 stored predicts, evaluates, resumes and retrains as it did. See make_0_2_0.py."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cpjdot import InputError, Predictor
from pipelines.compare.__main__ import main as compare
from pipelines.evaluate import main as evaluate
from pipelines.train import main as train
from tests.release import conftest
from tests.release.conftest import PREDICTED, RETRAINED, TRUST, assert_predicts_as_recorded
from tests.release.conftest import RECORDED_0_2 as RECORDED
from tune.search import main as search

pytestmark = pytest.mark.usefixtures("stored_0_2")

SEARCHES = ("search", "photo-search", "few-shot-search")
MODELS = RECORDED["models"] | {name: RECORDED[name] for name in SEARCHES}


def flags(command, out=None):
    return conftest.flags(command, out or command, RECORDED)


def assert_retrained(folder, recorded):
    assert_predicts_as_recorded(folder, recorded["inputs"], recorded, RETRAINED)


def assert_trials(folder, recorded):
    expected = pd.DataFrame(recorded["trials"])
    table = pd.read_parquet(f"{folder}/trials.parquet")[: len(expected)]
    pd.testing.assert_frame_equal(table[expected.columns], expected, rtol=0.03, check_dtype=False)


@pytest.mark.parametrize("name", MODELS)
def test_models_give_the_same_sets_also_when_saved_again_or_recalibrated(name):
    recorded, inputs = MODELS[name], MODELS[name]["inputs"]
    Predictor.load(name).save("again")
    for folder in (name, "again"):
        prediction = assert_predicts_as_recorded(folder, inputs, recorded, PREDICTED)
        assert prediction.sets == recorded["sets"]
        np.testing.assert_allclose(prediction.p_values, recorded["p_values"], atol=PREDICTED)
    recalibrated = Predictor.load(name, trust=TRUST).recalibrate(inputs)
    assert recalibrated.predict(inputs, 0.45).sets == recorded["recalibrated"]


@pytest.mark.parametrize("name", RECORDED["pickles"])
def test_pickled_estimators_give_the_same_sets_also_when_pickled_again(name):
    recorded, estimator = (
        RECORDED["pickles"][name],
        pickle.loads(Path(f"{name}.pickle").read_bytes()),
    )
    new = pd.read_csv("new.csv").iloc[:, 2:]
    new = new if name == "table" else sorted(Path().glob("photos/new/*/*"))
    for model in (estimator, pickle.loads(pickle.dumps(estimator))):
        np.testing.assert_allclose(model.predict_proba(new), recorded["probabilities"], atol=1e-4)
        assert model.predict_set(new).tolist() == recorded["sets"]
        assert model.get_params()["alpha"] == 0.2
    estimator.save("saved")
    assert Predictor.load("saved", trust=TRUST).predict(new).mask.tolist() == recorded["sets"]


def test_a_pickled_network_gives_the_same_sets():
    predictor = pickle.loads(Path("network.pickle").read_bytes())
    assert predictor.predict("new.csv", 0.2).sets == MODELS["few-shot"]["sets"]


def test_an_mlflow_model_runs_on_todays_code():
    import mlflow

    model = mlflow.pyfunc.load_model("mlflow-model")
    frame = model.predict(pd.read_csv("new.csv"), params={"alpha": 0.2})
    assert frame["set"].tolist() == MODELS["auto"]["sets"]


@pytest.mark.parametrize("name", ["auto", "auto-split"])
def test_runs_evaluate_to_their_stored_summary(name):
    evaluate([name, "--out", "again"])
    stored, again = (json.loads(Path(f, "summary.json").read_text()) for f in (name, "again"))
    assert stored.keys() <= again.keys()
    for metric in ("set_size", "coverage", "accuracy"):
        assert again[metric]["mean"] == pytest.approx(stored[metric]["mean"])


@pytest.mark.parametrize(
    ("name", "folder"),
    [("auto", "auto"), ("auto-photos", "auto-photos"), ("few-shot", "few-shot-interrupted")],
)
def test_an_unfinished_run_goes_on_under_its_own_command(name, folder):
    Path(folder, "summary.json").unlink(missing_ok=True)
    shutil.rmtree(Path(folder, "model"), ignore_errors=True)
    train(flags(name, folder))
    assert_retrained(folder, MODELS[name])
    with pytest.raises(InputError, match="changed settings: seed was"):
        train([*flags(name, folder), "--set", "seed=1"])


def test_a_finished_run_stays_as_it_is_and_its_settings_retrain_it(capsys):
    model = Path("auto-split/model/model.safetensors").read_bytes()
    train(flags("auto-split"))
    assert "overage" in capsys.readouterr().out
    assert Path("auto-split/model/model.safetensors").read_bytes() == model
    data = ["--source", "source.csv", "--target", "labelled.csv"]
    train(["--config", "auto-split/settings.yaml", *data, "--out", "again"])
    assert_retrained("again", MODELS["auto-split"])


def test_an_interrupted_search_ends_as_it_would_have(ray_address):
    assert search([*flags("search", "search-interrupted"), "--address", ray_address]) == 0
    assert_trials("search-interrupted", RECORDED["resumed-search"])
    assert_retrained("search-interrupted", RECORDED["resumed-search"])


@pytest.mark.parametrize("name", SEARCHES)
def test_a_finished_search_ends_the_same_when_its_command_is_repeated(name, ray_address):
    assert search([*flags(name), "--address", ray_address]) == 0
    assert_trials(name, RECORDED[name])
    assert_retrained(name, RECORDED[name])


@pytest.mark.parametrize("folder", ["comparison", "comparison-interrupted"])
def test_a_comparison_keeps_its_jobs_and_ends_as_it_would_have(folder, ray_address):
    records = {path: path.read_bytes() for path in Path(folder).rglob("record.json")}
    assert len(records) == (4 if folder == "comparison" else 1)
    assert compare([*flags("comparison", folder), "--address", ray_address]) == 0
    assert all(path.read_bytes() == content for path, content in records.items())
    runs, expected = pd.read_csv(f"{folder}/runs.csv"), pd.DataFrame(RECORDED["comparison"])
    expected = expected.dropna(axis=1)
    pd.testing.assert_frame_equal(
        runs[expected.columns], expected, rtol=0.03, atol=0.02, check_dtype=False
    )
