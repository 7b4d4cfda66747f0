"""The command from end to end, on real Ray, Optuna and MLflow."""

import json
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qs

import mlflow.pyfunc
import pandas as pd
import pytest
import torch

from cpjdot.data.load import load_task
from cpjdot.errors import InputError
from cpjdot.files.tensors import read_tensors
from cpjdot.settings.loading import load_settings
from pipelines.runs.perform import perform_run
from tests.pipelines.tracking.stored import curve, runs_in, statuses
from tests.tune.harness import (
    CHECKOUT,
    PATIENCE,
    SIZE,
    assert_records_agree,
    course,
    descendants,
    freeze_when,
    is_alive,
    launched,
    midway,
    stored_trials,
    wait_for,
    write_inputs,
)
from tune.search import main

GROUPS = "--set=data.class_groups={low: [class 0, class 1], high: [class 2, class 3]}"


@pytest.fixture(scope="module")
def reference(tmp_path_factory, ray_address, empty_database):
    """Nine trials, one at a time and never interrupted."""
    folder = tmp_path_factory.mktemp("reference")
    out, uri = folder / "sweep", f"sqlite:///{shutil.copy(empty_database, folder)}"
    flags = [*write_inputs(folder), f"--out={out}", f"--tracking-uri={uri}", "--seeds=2"]
    flags += [f"--address={ray_address}", "--max-concurrent=1", "--trials=9"]
    assert main(flags) == 0
    return SimpleNamespace(out=out, uri=uri, flags=flags)


def weights(out):
    tensors = read_tensors(out / "model" / "model.safetensors")[0]
    return {name: tensor for name, tensor in tensors.items() if "calibration" not in name}


def test_the_records_agree_on_every_trial_and_on_the_winner(reference):
    summary = assert_records_agree(reference.out, reference.uri)
    table = pd.read_parquet(reference.out / "trials.parquet")
    assert set(table.state) == {"COMPLETE", "PRUNED"}
    assert ((table.steps < 60) == (table.state == "PRUNED")).all()
    assert table["train.learning_rate"][0] == load_settings().train.learning_rate
    gain, best = summary["gain"], table[table.state == "COMPLETE"].set_size.idxmin()
    assert (gain["trial"], gain["rivals"]) == (best, 8)
    assert summary["winner"]["trial"] == (best if gain["set_size"]["low"] > 0 else 0)
    for name, trial in (("trial_0", 0), ("tuned", best)):
        histories = reference.out.glob(f"retrained/trial-{trial}/*/history.json")
        sizes = [json.loads(path.read_text())["history"][-1][SIZE] for path in histories]
        assert gain["set_size"][name] == pytest.approx(sum(sizes) / 2, rel=1e-4)
    assert f"from trial 0 to trial {best}" in (reference.out / "report.html").read_text()
    runs = runs_in(reference.uri)
    datasets = {entry.dataset.name: entry.dataset for entry in runs["sweep"].inputs.dataset_inputs}
    assert json.loads(datasets["source: source.parquet"].profile) == {"num_rows": 240}
    assert str(reference.out.parent) in datasets["target: target.parquet"].source
    first = runs["trial 0"]
    assert next(iter(first.data.metrics)) == "validation/set_size"  # the UI plots this one
    points = curve(reference.uri, first, "validation/set_size")
    stored = stored_trials(reference.out)[0].intermediate_values
    assert points == [(10 * index, value) for index, value in stored.items()]
    assert not (reference.out / "checkpoints").exists()


def test_winner_and_baseline_share_fresh_seeds_and_the_sweeps_split(reference):
    summary = json.loads((reference.out / "summary.json").read_text())
    assert (summary["alpha"], summary["score"]) == (0.1, "aps")
    assert summary["coverage"]["mean"] == pytest.approx(0.9, abs=0.04)
    runs = [*summary["runs"], *summary["baseline"]["runs"]]
    settings = [load_settings(f"{run['path']}/settings.yaml") for run in runs]
    assert [(s.method.name, s.seed, s.data.split_seed) for s in settings] == [
        *(("cpjdot-plus", 1, 0), ("cpjdot-plus", 2, 0), ("st", 1, 0), ("st", 2, 0))
    ]
    rate = summary["winner"]["parameters"]["train.learning_rate"]
    assert {s.train.learning_rate for s in settings} == {rate}


def test_best_yaml_rebuilds_the_deployed_model(reference):
    settings = load_settings(reference.out / "best.yaml")
    rebuilt = perform_run(settings, load_task(settings), device="cpu").model.weights
    deployed = weights(reference.out)
    for name, tensor in rebuilt.items():
        [stored] = [t for key, t in deployed.items() if key.endswith(name)]
        torch.testing.assert_close(stored, tensor)


def test_a_finished_sweep_only_prints_its_result_and_its_model_loads(reference, capsys):
    before = (reference.out / "study.jsonl").read_bytes()
    assert main(reference.flags) == 0
    assert (reference.out / "study.jsonl").read_bytes() == before
    summary = assert_records_agree(reference.out, reference.uri)
    printed = capsys.readouterr().out
    assert f"{summary['set_size']['mean']:.2f} ±" in printed
    assert f"ui --backend-store-uri {reference.uri}\n" in printed and "from trial 0 to" in printed
    linked = json.loads(parse_qs(printed.split()[-1].partition("#/compare-runs?")[2])["runs"][0])
    runs = runs_in(reference.uri)
    complete = [
        run.info.run_id for run in runs.values() if run.data.tags.get("state") == "COMPLETE"
    ]
    assert sorted(linked) == sorted(complete) and linked[0] == runs["trial 0"].info.run_id
    uri = printed.split("MLflow model")[1].split()[0]
    table = pd.read_parquet(reference.out.parent / "source.parquet")
    assert len(mlflow.pyfunc.load_model(uri).predict(table)) == 240
    assert Path(uri.removeprefix("file://"), "code/cpjdot/predictor_pyfunc.py").is_file()


def test_interruptions_and_scrambled_heldout_labels_change_nothing(
    reference, tmp_path, store, ray_address
):
    out, log, home = tmp_path / "sweep", tmp_path / "log", tmp_path / "home"
    home.mkdir()
    flags = [*write_inputs(tmp_path, scramble=True), f"--out={out}", f"--tracking-uri={store.uri}"]
    flags += ["--max-concurrent=1", "--seeds=2", "--trials=6"]
    joined = [*flags, f"--address={ray_address}"]

    # SIGKILL in the third trial or later, with a Ray of its own, which must not stay behind.
    with launched(flags, log, HOME=str(home)) as driver:
        [hit] = freeze_when(lambda: [t for t in midway(out) if t.number >= 2], driver)
        with pytest.raises(InputError, match="Another job is running"):
            main(joined)
        helpers = descendants(driver.pid)
    assert "raylet" in helpers.values()
    wait_for(lambda: not any(map(is_alive, helpers)))
    assert not [path for path in home.iterdir() if "ray" in path.name]
    after_start = log.read_text().partition("Running 6 trials")[2].splitlines()[1:]
    assert all(line.startswith(("[", "Waiting for Ray")) for line in after_start)
    finished = stored_trials(out)[: hit.number]

    checkpoint = out / "checkpoints" / f"trial-{hit.number}.safetensors"
    intact = checkpoint.read_bytes()
    checkpoint.write_bytes(intact[: len(intact) // 2])
    with pytest.raises(InputError, match=f"{checkpoint.name} is damaged"):
        main(joined)
    checkpoint.write_bytes(intact)

    # The worker runs out of room for its checkpoint.
    with launched(joined, log) as driver:
        first_worker = hit.user_attrs["worker"]
        [hit] = freeze_when(
            lambda: [t for t in midway(out) if t.user_attrs["worker"] != first_worker], driver
        )
        resource.prlimit(hit.user_attrs["worker"]["pid"], resource.RLIMIT_FSIZE, (999, 999))
        driver.send_signal(signal.SIGCONT)
        assert driver.wait(PATIENCE) == 1
    assert "File too large" in log.read_text() and "Traceback" not in log.read_text()

    assert main(joined) == 0
    assert sum(assert_records_agree(out, store.uri)["trials"].values()) == 6

    # SIGTERM, while the sweep is being extended.
    with launched([*joined, "--trials=9"], log) as driver:
        [hit] = freeze_when(lambda: [t for t in midway(out) if t.number >= 6], driver)
        driver.send_signal(signal.SIGTERM)
        driver.send_signal(signal.SIGCONT)
        assert driver.wait(PATIENCE) == 130
    assert "RUNNING" not in [trial.state.name for trial in stored_trials(out)]
    assert "RUNNING" not in statuses(store.uri).values()
    assert "To go on: python -m tune.search" in log.read_text()

    assert main([*joined, "--trials=9"]) == 0
    assert stored_trials(out)[: len(finished)] == finished
    assert course(out) == course(reference.out)
    summary = assert_records_agree(out, store.uri)
    theirs = json.loads((reference.out / "summary.json").read_text())
    assert (summary["winner"], summary["gain"]) == (theirs["winner"], theirs["gain"])
    assert summary["accuracy"]["mean"] < theirs["accuracy"]["mean"] - 0.1
    torch.testing.assert_close(weights(out), weights(reference.out), rtol=0, atol=0)


def test_control_lists_a_front_survives_failures_and_deploys_a_picked_point(
    tmp_path, store, ray_address, capsys
):
    parameters = {
        "eval.conflict_penalty": {"choices": [0, 1]},
        "train.learning_rate": {"choices": [0.01, 1e6]},
        "model.hidden": {"choices": [16, 10**15]},
    }
    out = tmp_path / "sweep"
    flags = write_inputs(tmp_path, parameters=parameters, objectives=("set_size", "conflict_rate"))
    flags += [f"--out={out}", f"--tracking-uri={store.uri}", f"--address={ray_address}"]
    with pytest.raises(InputError, match="no classes of this task conflict"):
        main(flags)
    assert not out.exists()

    flags += [GROUPS, "--seeds=1", "--max-concurrent=1"]
    assert main(flags) == 0
    summary = assert_records_agree(out, store.uri)
    table = pd.read_parquet(out / "trials.parquet")
    assert len(table) == 8
    assert table[table["model.hidden"] > 16].cause.str.contains("allocate").all()
    diverged = table[(table["model.hidden"] == 16) & (table["train.learning_rate"] > 1)]
    assert diverged.cause.str.startswith("DivergedError").all()
    assert "Traceback" in (out / "failures" / f"trial-{diverged.index[0]}.txt").read_text()
    printed = capsys.readouterr().out
    assert all(f"trial {point['trial']}" in printed for point in summary["front"])
    assert (out / "plots" / "front.svg").exists()

    [other] = set(table.index[table.state == "COMPLETE"]) - {summary["winner"]["trial"]}
    study = (out / "study.jsonl").read_bytes()
    assert main([*flags, f"--pick={other}"]) == 0
    assert (out / "study.jsonl").read_bytes() == study
    assert assert_records_agree(out, store.uri)["winner"]["trial"] == other
    penalty = json.loads((out / "model" / "model.json").read_text())["eval"]["conflict_penalty"]
    assert penalty == table["eval.conflict_penalty"][other]
    assert main(flags) == 0
    assert assert_records_agree(out, store.uri)["winner"]["trial"] == other


def test_a_sweep_stops_early_when_all_trials_fail_alike(tmp_path, store, ray_address, capsys):
    out = tmp_path / "sweep"
    flags = [*write_inputs(tmp_path), f"--set=model.hidden={10**15}", "--max-concurrent=1"]
    flags += [f"--out={out}", f"--tracking-uri={store.uri}", f"--address={ray_address}"]
    assert main(flags) == 1
    assert "All 5 trials failed alike" in capsys.readouterr().err
    assert list(pd.read_parquet(out / "trials.parquet").state) == ["FAIL"] * 5
    assert set(statuses(store.uri).values()) == {"FAILED"}
    assert not (out / "summary.json").exists()


def test_a_spent_time_budget_still_ends_in_a_result(tmp_path, store, ray_address):
    out = tmp_path / "sweep"
    flags = [*write_inputs(tmp_path), "--time-budget=0.1s", "--seeds=1", "--max-concurrent=1"]
    flags += [f"--out={out}", f"--tracking-uri={store.uri}", f"--address={ray_address}"]
    assert main(flags) == 0
    assert assert_records_agree(out, store.uri)["trials"] == {"COMPLETE": 1}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--set", "method.lamda_a=1"], "Did you mean method.lambda_a?"),
        (["--time-budget", "soon"], "such as 90s"),
        (["--storage", "s3://bucket/checkpoints"], "--storage needs a path, not a s3:// URI"),
        (["--pick", "3"], "--pick chooses among finished trials"),
    ],
)
def test_a_mistake_is_answered_before_any_heavy_import(tmp_path, flags, message):
    command = [sys.executable, "-X", "importtime", "-m", "tune.search", f"--out={tmp_path}/out"]
    done = subprocess.run([*command, *flags], cwd=CHECKOUT, capture_output=True, text=True)
    assert done.returncode == 2 and message in done.stderr
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert not imported & {"torch", "ray", "optuna", "mlflow", "pandas"}
