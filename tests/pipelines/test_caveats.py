import json
from dataclasses import replace

import numpy as np
import pytest

from cpjdot.data.domain import Domain, texts
from cpjdot.data.predictions import Predictions
from cpjdot.names import Caveat
from cpjdot.predictor import Predictor
from cpjdot.settings import Settings
from cpjdot.settings.loading import load_settings
from pipelines.report.outputs import write_results
from pipelines.results.audit import audit_model
from pipelines.results.run import StoredRun
from pipelines.results.stored import read_runs, store_run
from pipelines.results.summary import evaluate_stored
from pipelines.results.words import describe
from pipelines.runs.perform import perform_run, write_run
from tests.deployed import deploy, table_settings
from tests.synthetic import blob_task
from tune.comparison import tables
from tune.comparison.results import Result, Results


def test_a_stored_caveat_stands_beside_the_coverage(tmp_path):
    generator = np.random.default_rng(0)
    rows = Predictions(("a", "b"), generator.normal(size=(60, 2)), generator.integers(2, size=60))
    notices = ("A column is unused.", Caveat("Patients are ignored."))
    run = StoredRun(tmp_path, Settings(), rows, {}, None, notices, validation=rows)
    store_run(replace(run, part_rows={"heldout": 60}))
    results = evaluate_stored(read_runs([tmp_path], {"eval.repeats": 2}), curve=False)
    printed = describe(results.summary)
    assert "Notice: Patients are ignored." in printed and "unused" not in printed
    write_results(tmp_path, results, report=False)
    assert "Patients are ignored." in json.loads((tmp_path / "summary.json").read_text())["notices"]


@pytest.mark.parametrize("method", ["st", "auto"])
def test_a_saved_model_warns_of_its_caveats_without_quoting_them(method, tmp_path, caplog):
    task = replace(blob_task(), notices=("A column is unused.", Caveat("Patients are ignored.")))
    if method == "auto":
        settings = load_settings("auto")
        write_run(tmp_path, perform_run(settings, task), task, report=False)
    else:
        deploy(table_settings(), task).save(tmp_path)
    assert "Patients" not in next(tmp_path.rglob("model.json")).read_text()
    rows = task.heldout
    names = texts(task.classes[label] for label in rows.labels)
    new = Domain("new", rows.ids, names, features=rows.features)
    loaded = Predictor.load(tmp_path)
    # Some, such as a class that the source lacks, are not mended by other calibration samples.
    for predictor in (loaded, loaded.recalibrate(new)):
        caplog.clear()
        predictor.predict(new)
        assert "drew 1 warning that" in caplog.text
        assert "drew 1 warning that" in " ".join(audit_model(predictor, new).summary["notices"])


def test_a_comparison_shows_caveats_above_its_tables():
    settings = {"reference": "st", "scores": ["aps"], "alphas": [0.1]}
    results = Results(
        [Result("skin", "st", 0)], **settings, caveats=["skin: Patients are ignored."]
    )
    assert tables.describe(results).endswith("skin: Patients are ignored.")
