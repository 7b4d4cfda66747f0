"""A store that MLflow reaches through a plugin, as Azure ML's is, and whose uploads are slow."""

import time
from pathlib import Path

from pipelines.tracking import Tracker, tracker
from tests.pipelines.tracking.stored import runs_in

ENTRY_POINTS = """
[mlflow.tracking_store]
relay = relay:store
[mlflow.artifact_repository]
slow = relay:SlowArtifacts
"""
PLUGIN = """
import pathlib, time
from mlflow.store.artifact.local_artifact_repo import LocalArtifactRepository


def store(store_uri, artifact_uri):
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    file = store_uri.removeprefix("relay://")
    return SqlAlchemyStore(f"sqlite:///{file}", f"slow://{file}-artifacts")


class SlowArtifacts(LocalArtifactRepository):
    def __init__(self, artifact_uri, *others, **options):
        super().__init__(artifact_uri.removeprefix("slow://"))

    def log_artifact(self, *arguments):
        pathlib.Path(__file__).with_name("uploading").touch()
        time.sleep(5)
        super().log_artifact(*arguments)
"""


def test_an_upload_that_outlasts_the_jobs_patience_is_awaited(store, tmp_path, monkeypatch):
    (tmp_path / "relay.py").write_text(PLUGIN)
    (tmp_path / "relay-1.dist-info").mkdir()
    (tmp_path / "relay-1.dist-info/METADATA").write_text("Name: relay\nVersion: 1\n")
    (tmp_path / "relay-1.dist-info/entry_points.txt").write_text(ENTRY_POINTS)
    (tmp_path / "weights").write_bytes(bytes(10**6))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(tracker, "PATIENCE", 3)

    with Tracker(f"relay://{store.file}", tmp_path / "out") as job:
        job.run("job", name="job").log_artifact(tmp_path / "weights")
        for _ in range(1200):
            if not (tmp_path / "uploading").exists():
                time.sleep(0.1)
    assert job.delivered
    artifacts = runs_in(store.uri)["job"].info.artifact_uri
    assert Path(artifacts.removeprefix("slow://"), "weights").stat().st_size == 10**6
