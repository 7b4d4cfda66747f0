"""A run's model as an MLflow logged model, which the UI lists and the registry takes."""

import hashlib
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import LoggedModelOutput, LoggedModelStatus, RunInfo
from mlflow.exceptions import MlflowException

from pipelines.tracking.run import MODEL

IDENTITY_TAG = "cpjdot.model"
# How a store from before MLflow 3 answers. It has the model as the run's artifact.
UNSUPPORTED = ("ENDPOINT_NOT_FOUND", "NOT_IMPLEMENTED")


def log_model(client: MlflowClient, run: RunInfo, folder: Path) -> None:
    """It may be cut off and repeated, and a model that the run has already logged adds nothing."""
    identity = f"{run.run_id}/{_digest(folder)}"
    try:
        found = client.search_logged_models(
            [run.experiment_id], f"tags.`{IDENTITY_TAG}` = '{identity}'"
        )
    except (MlflowException, NotImplementedError) as error:
        if isinstance(error, MlflowException) and error.error_code not in UNSUPPORTED:
            raise
        return
    model = next(iter(found), None) or client.create_logged_model(
        run.experiment_id, MODEL, run.run_id, {IDENTITY_TAG: identity}
    )
    if model.status != LoggedModelStatus.READY:
        client.log_model_artifacts(model.model_id, str(folder))
        outputs = client.get_run(run.run_id).outputs
        if not outputs or all(out.model_id != model.model_id for out in outputs.model_outputs):
            client.log_outputs(run.run_id, [LoggedModelOutput(model.model_id, step=0)])
        client.finalize_logged_model(model.model_id, LoggedModelStatus.READY)


def _digest(folder: Path) -> str:
    """Of all but the file MLmodel, which holds the time of the export."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*")):
        if path.is_file() and path.name != "MLmodel" and path.suffix != ".pyc":
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]
