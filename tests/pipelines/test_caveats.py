import json
from dataclasses import replace

import numpy as np

from cpjdot.data.predictions import Predictions
from cpjdot.names import Caveat
from cpjdot.settings import Settings
from pipelines.report.outputs import write_results
from pipelines.results.stored import StoredRun, read_runs, store_run
from pipelines.results.summary import describe, evaluate_stored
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


def test_a_comparison_shows_caveats_above_its_tables():
    settings = {"reference": "st", "scores": ["aps"], "alphas": [0.1]}
    results = Results(
        [Result("skin", "st", 0)], **settings, caveats=["skin: Patients are ignored."]
    )
    assert tables.describe(results).endswith("skin: Patients are ignored.")
