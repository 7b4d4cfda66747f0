import shlex

import pytest

from cpjdot.errors import InputError
from pipelines.tracking.store import find_store


def test_the_flag_beats_the_environment_which_beats_the_default(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert find_store(None).uri == f"sqlite:///{tmp_path}/runs/mlflow.db"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:5000")
    assert find_store(None).ui_command() == "http://127.0.0.1:5000"
    assert find_store("sqlite:///own.db").uri == f"sqlite:///{tmp_path}/own.db"


def test_the_ui_command_survives_a_shell(tmp_path):
    uri = f"sqlite:///{tmp_path}/it's $(here)/mlflow.db"
    assert shlex.split(find_store(uri).ui_command())[-3:] == ["ui", "--backend-store-uri", uri]


@pytest.mark.parametrize(
    "uri",
    [
        "htp://ann:hunter2@localhost",
        "http://ann:hunter2@localhost:port",
        "http://ann:hunter2/x@localhost",
        "ann:hunter2@localhost:5000",
        "http://",
        "http://[::1",
        "mlruns",
        "file:///tmp/mlruns",
        "sqlite://two-slashes.db",
        "sqlite:///",
        "sqlite:///:memory:",
        "sqlite:///notes.txt",
        "sqlite:///notes.txt/mlflow.db",
        "sqlite:///what?.db",
    ],
)
def test_a_malformed_uri_is_refused_without_showing_its_password(uri, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("not a database")
    with pytest.raises(InputError, match="--tracking-uri") as refusal:
        find_store(uri)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    "uri",
    [
        "https://ann:hunter2@localhost/mlflow",
        "postgresql+psycopg2://ann:hunter2@localhost/db",
        "postgresql://localhost/db?user=ann&password=hunter2",
    ],
)
def test_credentials_are_used_but_never_shown(uri):
    store = find_store(uri)
    assert store.uri == uri
    shown = [str(store), repr(store), store.ui_command(), store.redact(f"cannot reach {uri}")]
    assert "hunter2" not in " ".join(shown)
    assert "localhost" in str(store)


def test_a_managed_store_is_taken_or_told_what_it_lacks(monkeypatch):
    for uri in ("databricks", "databricks://team:prefix"):
        monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "cpjdot")
        with pytest.raises(InputError, match="MLFLOW_EXPERIMENT_NAME"):
            find_store(uri)
        monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "/Shared/cpjdot")
        assert find_store(uri).ui_command() == uri
    for uri, plugin in {"azureml://x/y": "azureml", "arn:aws:sagemaker:x:1:y": "sagemaker"}.items():
        with pytest.raises(InputError, match=f"pip install {plugin}-mlflow"):
            find_store(uri)
