"""The command, on real Ray and MLflow."""

import csv
import json
import subprocess
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest

from cpjdot.errors import InputError
from pipelines.compare.__main__ import main
from pipelines.runs.perform import evaluate_runs
from tests.pipelines.tracking.stored import runs_in
from tests.synthetic import blob_task

GRID = """
settings: {train.steps: 20, train.reports: 2, eval.repeats: 5}
methods: [source, st]
variants:
  explosive: {method.name: st, train.learning_rate: 1e9}
spaces: {source: space.yaml, st: space.yaml}
tasks:
  blobs:
    data: {source: source.npz, target: target.npz, class_groups: {low: [0, 1], high: [2, 3]}}
"""


def write_grid(folder, seed=0):
    task = blob_task(rows=300, spread=0.6, seed=seed)
    for name, samples in (("source", task.source), ("target", task.heldout)):
        np.savez(folder / f"{name}.npz", features=samples.features, labels=samples.labels)
    (folder / "space.yaml").write_text("parameters: {train.learning_rate: {low: 0.02, high: 0.1}}")
    (folder / "grid.yaml").write_text(GRID)
    return str(folder / "grid.yaml")


def written(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("jobs/**/record.json")}


def ids(path):
    return set(pq.read_table(path)["id"].to_pylist())


def test_a_comparison_runs_extends_and_refuses_other_data(ray_address, store, tmp_path, capsys):
    out = tmp_path / "out"
    command = ["--config", write_grid(tmp_path), "--out", str(out), "--tracking-uri", store.uri]
    command += ["--address", ray_address]

    one_worker = ["--max-concurrent", "1"]
    assert main([*command, "--methods", "st,explosive", "--seeds", "1", *one_worker]) == 1
    assert "DivergedError" in capsys.readouterr().out
    before = {path: time for path, time in written(out).items() if "explosive" not in path.parts}
    assert len(before) == 1

    extension = [*command, "--methods", "source,st", "--seeds", "2"]
    assert main([*extension, *one_worker]) == 0
    assert before.items() <= written(out).items()
    jobs = out / "jobs" / "blobs"
    reported = [jobs / method / f"seed-{seed}" for method in ("source", "st") for seed in (0, 1)]
    heldout, *others = (ids(job / "predictions.parquet") for job in reported)
    validation = [ids(job / "validation.parquet") for job in reported]
    assert all(other == heldout for other in others)
    assert validation[0] == validation[2] != validation[1] == validation[3]
    assert not heldout & (validation[0] | validation[1])

    stored = {job: (job / "predictions.parquet").stat().st_mtime_ns for job in reported}
    assert main([*extension, "--paper-evaluation"]) == 0
    assert "| Paper's APS size, α = 0.1 " in capsys.readouterr().out
    assert stored == {job: (job / "predictions.parquet").stat().st_mtime_ns for job in reported}
    with (out / "runs.csv").open(encoding="utf-8") as file:
        for job, row in zip(reported, csv.DictReader(file), strict=True):
            alone = evaluate_runs([job], {"eval.randomized": False, "eval.temperature": 1}).summary
            assert float(row["set_size_paper_0.1"]) == pytest.approx(alone["set_size"]["mean"])
            assert row["set_size_paper_0.1"] != row["set_size_aps_0.1"]

    assert main([*extension, "--trials", "2", "--set", "eval.extra_alphas=0.2"]) == 0
    with (out / "runs.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    for method, last in (("source", rows[1]), ("st", rows[3])):
        trials = [
            json.loads((jobs / method / f"trial-{n}/record.json").read_text()) for n in (0, 1)
        ]
        first, second = (trial["history"][-1]["validation/set_size"] for trial in trials)
        assert not any(trial["measures"] for trial in trials)
        job = jobs / method / ("seed-1-trial-1" if second < first else "seed-1")
        alone = evaluate_runs([job], {"eval.score": "hps", "eval.alpha": 0.2}).summary
        for metric in ("set_size", "coverage", "conflict_rate"):
            assert float(last[f"{metric}_hps_0.2"]) == pytest.approx(alone[metric]["mean"])

    runs = runs_in(store.uri)
    parent = runs.pop("compare grid")
    assert len(runs) == len(written(out)) and len(parent.inputs.dataset_inputs) == 2
    assert {run.data.tags["mlflow.parentRunId"] for run in runs.values()} == {parent.info.run_id}
    unfinished = {name: r.info.status for name, r in runs.items() if r.info.status != "FINISHED"}
    assert unfinished == {"blobs / explosive / seed-0": "FAILED"}
    summary = json.loads((out / "summary.json").read_text())
    assert parent.data.metrics["st/set_size"] == summary["methods"]["st"]["set_size"]["mean"]

    before = written(out)
    write_grid(tmp_path, seed=1)
    with pytest.raises(InputError, match="changed data of blobs"):
        main([*extension, "--set", "seed=7"])
    assert written(out) == before


def test_a_dry_run_lists_the_jobs_without_data_or_heavy_imports(tmp_path):
    code = (
        "import sys; from pipelines.compare.__main__ import main; main(sys.argv[1:]);"
        "sys.exit(bool({'optuna', 'mlflow', 'torch', 'ray', 'pandas'} & set(sys.modules)))"
    )
    flags = ["--config", write_grid(tmp_path), "--seeds", "2", "--trials", "1", "--dry-run"]
    (tmp_path / "target.npz").unlink()
    command = [sys.executable, "-c", code, *flags, "--out", tmp_path / "out"]
    lines = subprocess.check_output(command, encoding="utf-8").splitlines()
    assert lines[:3] == [f"blobs / source / {name}" for name in ("trial-0", "seed-0", "seed-1")]
    # The variant fixes the only searched setting, so it has no trial.
    assert len(lines) == 9
    assert lines[-1].startswith("8 jobs")
    assert not (tmp_path / "out").exists()
