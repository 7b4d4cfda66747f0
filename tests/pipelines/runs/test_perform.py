import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import binom

from cpjdot.errors import InputError
from cpjdot.files.storage import read_json
from cpjdot.predictor import Predictor
from cpjdot.settings import Settings
from pipelines.runs.perform import check_evaluable, evaluate_runs, perform_run, write_run
from tests.cpjdot.conformal.simulated import halves
from tests.synthetic import blob_task

SETTINGS = Settings().override(
    {"method.name": "st", "train.steps": 12, "train.reports": 2, "eval.score": "saps"}
)
TASK = replace(blob_task(spread=0.6), conflicts=halves(4))


@pytest.fixture(scope="module")
def result():
    return perform_run(SETTINGS, TASK)


@pytest.fixture(scope="module")
def folders(tmp_path_factory, result):
    root = tmp_path_factory.mktemp("runs")
    write_run(root / "0", pickle.loads(pickle.dumps(result)), TASK, report=False)
    write_run(root / "1", perform_run(SETTINGS.override({"seed": 1}), TASK), TASK, report=False)
    return [root / "0", root / "1"]


def test_the_folder_alone_gives_the_run_its_own_summary_again(folders):
    summary = read_json(folders[0] / "summary.json")
    assert evaluate_runs(folders[:1]).summary == summary
    assert (summary["method"], summary["score"], summary["alpha"]) == ("st", "saps", 0.1)
    assert summary["runs"][0]["part_rows"]["labeled"] == 12
    splits = pd.read_parquet(folders[0] / "splits.parquet")
    assert len(splits) == 100
    for name in ("set_size", "coverage", "accuracy", "conflict_rate"):
        assert splits[name].mean() == pytest.approx(summary[name]["mean"])


def test_the_saved_model_gives_the_stored_predictions_at_the_fitted_temperature(folders):
    table = pd.read_parquet(folders[0] / "predictions.parquet")
    assert table["id"].tolist() == TASK.heldout.ids.tolist()
    temperature = read_json(folders[0] / "summary.json")["runs"][0]["temperature"]
    expected = (torch.tensor(table.filter(like="logit_").to_numpy()) / temperature).softmax(1)
    predicted = Predictor.load(folders[0]).predict(TASK.heldout.features).probabilities
    np.testing.assert_allclose(predicted, expected, atol=1e-5)


def test_heldout_labels_change_neither_weights_nor_temperature(folders, result, tmp_path):
    task = replace(TASK, heldout=replace(TASK.heldout, labels=TASK.heldout.labels[::-1].copy()))
    scrambled = perform_run(SETTINGS, task)
    torch.testing.assert_close(scrambled.model.weights, result.model.weights, rtol=0, atol=0)
    ours = write_run(tmp_path, scrambled, task, report=False)["runs"][0]
    original = read_json(folders[0] / "summary.json")["runs"][0]
    assert ours["temperature"] == original["temperature"] != 1
    assert ours["accuracy"] < original["accuracy"]


def test_a_transductive_run_promises_nothing_until_recalibrated(folders, result, tmp_path, caplog):
    assert "exchangeable" in read_json(folders[0] / "summary.json")["guarantee"]
    write_run(tmp_path, result, replace(TASK, transductive=True), report=False)
    assert "not guaranteed" in evaluate_runs([tmp_path]).summary["guarantee"]
    predictor, new = Predictor.load(tmp_path), blob_task(seed=1).heldout
    names = [TASK.classes[label] for label in new.labels]
    predictor.recalibrate(new.features, names).predict(blob_task(seed=2).heldout.features)
    assert not caplog.records
    predictor.predict(new.features)
    assert "Recalibrate" in caplog.text


def test_seeds_are_pooled_and_their_variation_is_shown(folders):
    sizes = [read_json(folder / "summary.json")["set_size"]["mean"] for folder in folders]
    pooled = evaluate_runs(folders).summary["set_size"]
    assert pooled["mean"] == pytest.approx(np.mean(sizes))
    assert pooled["std_between_seeds"] == pytest.approx(np.std(sizes, ddof=1))


def test_new_class_groups_replace_the_stored_conflicts(folders):
    changes = {"data.conflicts": [["class 0", "class 2"]]}
    conflicts = evaluate_runs(folders[:1], changes).runs[0].conflicts
    assert np.argwhere(conflicts).tolist() == [[0, 2], [2, 0]]


def test_a_run_without_validation_rows_is_not_scaled(tmp_path):
    task = replace(TASK, validation=TASK.validation.take(slice(0)))
    summary = write_run(tmp_path, perform_run(SETTINGS, task), task, report=False)
    assert summary["runs"][0]["temperature"] == 1
    assert evaluate_runs([tmp_path]).summary == summary
    for changes in ({"eval.temperature": "fit"}, {"eval.score": "pas"}):
        with pytest.raises(InputError, match="needs validation rows"):
            check_evaluable(SETTINGS.override(changes), task)


def test_the_saved_model_keeps_the_shares_and_confidence_that_were_evaluated(result, tmp_path):
    settings = SETTINGS.override({"eval.score": "pas", "eval.confidence": 0.9})
    summary = write_run(tmp_path, replace(result, settings=settings), TASK, report=False)
    predictor = Predictor.load(tmp_path)
    assert list(predictor.card.shares) == summary["runs"][0]["shares"]
    assert summary["variant"] == predictor.card.eval.variant == "PAS, 90% confidence"
    rows = len(TASK.heldout)
    covered = predictor.predict(TASK.heldout.features).mask[np.arange(rows), TASK.heldout.labels]
    assert covered.sum() == binom.ppf(0.9, rows, 0.9) + 1


def test_inputs_that_are_not_seeds_of_one_setting_are_refused(folders, result, tmp_path):
    other = replace(result, settings=SETTINGS.override({"train.learning_rate": 0.5}))
    write_run(tmp_path, other, TASK, report=False)
    for inputs, message in [
        ([folders[0], tmp_path], r"differ in train\.learning_rate"),
        ([folders[0], folders[1] / "predictions.parquet"], "differ in their method"),
        ([folders[0], folders[0]], "given twice"),
        ([folders[0].parent], f"holds runs.* such as {folders[0]}"),
    ]:
        with pytest.raises(InputError, match=message):
            evaluate_runs(inputs)


@pytest.mark.parametrize("name", ["run.json", "history.json", "validation.parquet"])
def test_a_cut_file_is_named(result, tmp_path, name):
    write_run(tmp_path, result, TASK, report=False)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:40])
    with pytest.raises(InputError, match=f"{name} is damaged"):
        evaluate_runs([tmp_path])
