"""Small sweeps on generated tables, run as real processes and observed through their files."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import numpy as np
import optuna
import pandas as pd
from optuna.storages.journal import JournalFileBackend

from tests.pipelines.tracking.stored import runs_in
from tests.synthetic import blob_task
from tune.study import STUDY_NAME
from tune.sweep.progress import STATUSES

CHECKOUT = Path(__file__).parents[2]
PATIENCE = 900
SIZE = "validation/set_size"
SPACE = {
    "method.alpha": {"low": 0.05, "high": 0.5},
    "train.learning_rate": {"low": 1e-5, "high": 0.05, "log": True},
}


def write_inputs(folder, *, parameters=SPACE, objectives=("set_size",), scramble=False, spread=0.5):
    """Write two tables with a fixed split and a space, and return the flags that name them."""
    task, tables = blob_task(spread=spread), {}
    for part in ("source", "labeled", "unlabeled", "validation", "heldout"):
        samples = task.part(part)
        labels = [task.classes[label] if label >= 0 else None for label in samples.labels]
        if scramble and part == "heldout":
            labels = np.random.default_rng(0).permutation(labels)
        columns = {"id": samples.ids, "label": labels, "features": list(samples.features)}
        tables[part] = pd.DataFrame(columns)
    folder.mkdir(exist_ok=True)
    tables.pop("source").to_parquet(folder / "source.parquet")
    target = pd.concat([rows.assign(split=part) for part, rows in tables.items()])
    target.to_parquet(folder / "target.parquet", index=False)
    space = {"objectives": list(objectives), "parameters": parameters}
    (folder / "space.yaml").write_text(json.dumps(space))
    files = {"source": "source.parquet", "target": "target.parquet", "space": "space.yaml"}
    settings = ("train.steps=60", "train.batch_size=16", "model.hidden=16", "eval.repeats=20")
    return [
        *(f"--{flag}={folder / name}" for flag, name in files.items()),
        *(f"--set={setting}" for setting in settings),
    ]


@contextmanager
def launched(flags, log, **environment):
    """The command as a child process, which is killed if the block leaves it running."""
    with log.open("a") as output:
        process = subprocess.Popen(
            [sys.executable, "-m", "tune.search", *map(str, flags)],
            cwd=log.parent,
            env=os.environ | {"PYTHONPATH": str(CHECKOUT)} | environment,
            stdout=output,
            stderr=subprocess.STDOUT,
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_for(condition, process=None):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert process is None or process.poll() is None, "the process ended too early"
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return found


def freeze_when(condition, process):
    """Suspend the process at a moment when the condition holds, however busy the machine is."""

    def frozen():
        if not condition():
            return None
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        if not (found := condition()):
            process.send_signal(signal.SIGCONT)
        return found

    return wait_for(frozen, process)


def descendants(pid):
    """The names of all processes below this one, by their ids."""
    names = {}
    for child in _ps("pid=,ppid=,comm=", "-A").splitlines():
        number, parent, name = child.split(maxsplit=2)
        names.setdefault(int(parent), {})[int(number)] = name
    found, queue = {}, [pid]
    while queue:
        children = names.get(queue.pop(), {})
        found |= children
        queue += children
    return found


def is_alive(pid):
    return _ps("stat=", "-p", str(pid)).strip()[:1] not in ("", "Z")


def _ps(*arguments):
    return subprocess.run(["ps", "-o", *arguments], capture_output=True, text=True).stdout


def stored_trials(out):
    """The trials as Optuna itself reads them."""
    path = out / "study.jsonl"
    return _trials_in(path, path.stat().st_size) if path.exists() else []


@lru_cache(1)
def _trials_in(path, size):
    """A journal only grows, and tests poll it."""
    storage = optuna.storages.JournalStorage(JournalFileBackend(str(path)))
    if not storage.get_all_studies():
        return []
    return optuna.load_study(study_name=STUDY_NAME, storage=storage).trials


def midway(out):
    """The running trials that have reported, and have at least two of six reports to go."""
    return [
        trial
        for trial in stored_trials(out)
        if trial.state.name == "RUNNING" and 1 <= len(trial.intermediate_values) <= 4
    ]


def course(out):
    """Every decision and figure of a search, without its times and places."""
    return [
        (trial.number, trial.state.name, trial.params, trial.values, trial.intermediate_values)
        for trial in stored_trials(out)
    ]


def assert_records_agree(out, uri):
    """Optuna, trials.parquet, summary.json and MLflow tell one story, in which nothing runs."""
    trials, table = stored_trials(out), pd.read_parquet(out / "trials.parquet")
    summary = json.loads((out / "summary.json").read_text())
    runs = runs_in(uri)
    parent = runs.pop(out.name)
    assert parent.info.status == "FINISHED"
    assert parent.data.metrics["set_size"] == summary["set_size"]["mean"]
    assert parent.data.tags["best_trial"] == str(summary["winner"]["trial"])
    assert list(table.state) == [trial.state.name for trial in trials]
    assert set(runs) == {f"trial {trial.number}" for trial in trials}
    for trial in trials:
        run = runs[f"trial {trial.number}"]
        assert run.info.status == STATUSES[trial.state.name]
        assert run.data.tags["state"] == trial.state.name
        assert run.data.tags["mlflow.parentRunId"] == parent.info.run_id
        assert run.data.params.items() >= {k: str(v) for k, v in trial.params.items()}.items()
        won = trial.number == summary["winner"]["trial"]
        assert (run.data.tags.get("winner") == "true") == won
        # Only complete trials share the objective's metric, so that a plot compares like with like.
        objective = run.data.metrics.get("validation/set_size")
        assert objective == (trial.values[0] if trial.state.name == "COMPLETE" else None)
        if trial.values:
            assert run.data.metrics["curve/set_size"] == trial.values[0]
            assert run.data.metrics["early/set_size"] == trial.user_attrs["report/2"][SIZE]
            assert table.set_size[trial.number] == trial.values[0]
    return summary
