import shutil

import pytest

from pipelines.tracking.store import find_store


@pytest.fixture(autouse=True)
def private_environment(monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_MODEL_CATALOG_URI", "")
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.delenv("MLFLOW_EXPERIMENT_NAME", raising=False)


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
        from pipelines.tracking.delivery import prepare_database

        store = find_store(f"sqlite:///{tmp_path_factory.mktemp('empty')}/mlflow.db")
        prepare_database(store)
    return store.file


@pytest.fixture
def store(empty_database, tmp_path):
    return find_store(f"sqlite:///{shutil.copy(empty_database, tmp_path)}")
