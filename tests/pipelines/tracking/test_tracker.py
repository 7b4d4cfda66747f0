"""Trackers with their real senders, real kills and a real MLflow server."""

import logging
import signal
import subprocess
import sys
from contextlib import ExitStack

import pytest

from pipelines.tracking import Tracker
from tests.pipelines.tracking.server import eventually, mlflow_server, reachable
from tests.pipelines.tracking.stored import curve, runs_in, statuses
from tests.ports import free_port


@pytest.fixture
def model_folder(tmp_path):
    """The least that `mlflow.pyfunc.load_model` opens: a model that doubles its input."""
    folder = tmp_path / "pyfunc"
    (folder / "code").mkdir(parents=True)
    (folder / "MLmodel").write_text(
        "flavors: {python_function: {loader_module: doubling_model, code: code}}"
    )
    (folder / "code" / "doubling_model.py").write_text(
        "import types\n"
        "def _load_pyfunc(path):\n"
        "    return types.SimpleNamespace(predict=lambda data, params=None: 2 * data)\n"
    )
    return folder


def doubles(model_uri):
    import mlflow.pyfunc

    return mlflow.pyfunc.load_model(model_uri).predict(21) == 42


def test_two_jobs_create_the_default_store_together(tmp_path, monkeypatch, model_folder):
    (tmp_path / "é #1").mkdir()
    monkeypatch.chdir(tmp_path / "é #1")
    with Tracker(None, tmp_path / "one") as one:
        run = one.run("job", name="one")
        run.log_model(model_folder)
        with pytest.raises(ValueError, match="bug"), Tracker(None, tmp_path / "two") as two:
            two.run("trial", name="trial", parent=two.run("job", name="two"))
            raise ValueError("bug")
    assert statuses(one.store.uri) == {"one": "FINISHED", "two": "FAILED", "trial": "KILLED"}
    assert one.delivered and two.delivered
    assert "/runs/mlartifacts/" in run.model_uri
    assert doubles(run.model_uri)
    assert [path.name for path in (tmp_path / "é #1").iterdir()] == ["runs"]


def test_a_job_that_logs_nothing_leaves_no_folder(store, tmp_path):
    with Tracker(store.uri, tmp_path / "out"):
        pass
    assert not (tmp_path / "out").exists()


KILLED_JOB = """
import os, pathlib, signal, sys
from pipelines.tracking import Tracker

with Tracker(sys.argv[1], pathlib.Path(sys.argv[2])) as tracker:
    sweep = tracker.run("sweep", name="sweep")
    tracker.run("0", name="done", parent=sweep).finish()
    tracker.run("1", name="resumed", parent=sweep).log_metrics({"loss": 2.0}, step=1)
    tracker.run("2", name="abandoned", parent=sweep)
    if sys.argv[3] == "with its sender":
        tracker._sender.kill()
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.parametrize("killed", ["alone", "with its sender"])
def test_nothing_stays_running_or_is_repeated_after_a_kill(store, tmp_path, killed):
    job = subprocess.run([sys.executable, "-c", KILLED_JOB, store.uri, tmp_path, killed])
    assert job.returncode == -signal.SIGKILL
    expected = {"sweep": "KILLED", "done": "FINISHED", "resumed": "KILLED", "abandoned": "KILLED"}
    if killed == "alone":
        eventually(lambda: statuses(store.uri) == expected)
    with Tracker(store.uri, tmp_path) as tracker:
        sweep = tracker.run("sweep", name="sweep")
        tracker.run("0", name="done", parent=sweep)
        resumed = tracker.run("1", name="resumed", parent=sweep)
        resumed.log_metrics({"loss": 2.0}, step=1)
        resumed.log_metrics({"loss": 1.0}, step=2)
        resumed.finish()
    assert statuses(store.uri) == expected | {"sweep": "FINISHED", "resumed": "FINISHED"}
    assert curve(store.uri, runs_in(store.uri)["resumed"], "loss") == [(1, 2.0), (2, 1.0)]


def test_a_server_that_stops_and_returns_gets_everything(
    store, tmp_path, model_folder, caplog, monkeypatch
):
    port = free_port()
    address, uri = f"http://127.0.0.1:{port}", f"http://ann:hunter2@127.0.0.1:{port}"
    caplog.set_level(logging.INFO, "pipelines")
    monkeypatch.setattr(logging.getLogger("pipelines"), "propagate", True)

    with mlflow_server(store) as server, ExitStack() as returned:
        with Tracker(uri, tmp_path / "long") as tracker:
            run = tracker.run("long", name="long")
            run.log_metrics({"loss": 3.0}, step=1)
            with reachable(server, at=port):
                eventually(lambda: "long" in runs_in(store.uri))
            caplog.clear()
            run.log_metrics({"loss": 2.0}, step=2)
            run.log_model(model_folder)

            with Tracker(uri, tmp_path / "short") as short:
                short.run("short", name="short").log_metrics({"set_size": 1.5})
            assert not short.delivered
            assert f"pipelines.tracking {tmp_path}/short --tracking-uri {address}" in caplog.text

            returned.enter_context(reachable(server, at=port))
            eventually(lambda: len(curve(store.uri, runs_in(store.uri)["long"], "loss")) == 2)
            run.log_metrics({"loss": 1.0}, step=3)
        command = [sys.executable, "-m", "pipelines.tracking", tmp_path / "short"]
        sent = subprocess.run([*command, "--tracking-uri", uri], capture_output=True, text=True)
        assert sent.stdout == f"MLflow has all 1 runs: {address}\n"
        monkeypatch.setenv("MLFLOW_TRACKING_URI", address)
        assert run.model_uri.startswith("runs:/")
        assert doubles(run.model_uri)

    runs = runs_in(store.uri)
    assert statuses(store.uri) == {"long": "FINISHED", "short": "FINISHED"}
    assert curve(store.uri, runs["long"], "loss") == [(1, 3.0), (2, 2.0), (3, 1.0)]
    assert runs["short"].data.metrics == {"set_size": 1.5}
    assert "is not taking results" in caplog.text
    assert "hunter2" not in caplog.text + sent.stderr
    assert not any(b"hunter2" in f.read_bytes() for f in tmp_path.rglob("*") if f.is_file())
