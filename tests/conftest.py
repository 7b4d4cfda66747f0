import os

import pytest

from pipelines.cluster.head import local_head, stay_offline

# Set before any test module imports Ray or MLflow, and inherited by the commands that tests run.
stay_offline()
os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_MODEL_CATALOG_URI="")
os.environ.pop("MLFLOW_TRACKING_URI", None)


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
