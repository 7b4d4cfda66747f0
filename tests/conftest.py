import os
import shutil

import pytest

from pipelines.cluster.head import local_head, stay_offline
from pipelines.command.imports import begin_imports, end_imports
from pipelines.tracking.store import find_store

# Set before any test module imports Ray or MLflow, and inherited by the commands that tests run.
stay_offline()
os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_MODEL_CATALOG_URI="")
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.pop("MLFLOW_EXPERIMENT_NAME", None)


def pytest_collection():
    begin_imports()


def pytest_collection_finish():
    end_imports()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CPJDOT_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def ray_address():
    """One Ray with 2 CPUs on loopback, for `--address`, in this process or in a child."""
    with local_head(num_cpus=2, num_gpus=0) as head:
        yield head.address()


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    """For copying, as MLflow takes seconds to create one."""
    from pipelines.tracking.delivery import prepare_database

    store = find_store(f"sqlite:///{tmp_path_factory.mktemp('empty')}/mlflow.db")
    prepare_database(store)
    return store.file


@pytest.fixture
def store(empty_database, tmp_path):
    return find_store(f"sqlite:///{shutil.copy(empty_database, tmp_path)}")
