"""Bringing an MLflow store up to date with a journal. Only the sender imports this.

The store alone records what it has received, in two tags on each run, and every call can be
repeated without effect. Delivery may therefore be cut off anywhere, or aimed at a new store.
"""

import itertools
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import (
    Dataset,
    DatasetInput,
    Experiment,
    InputTag,
    LifecycleStage,
    Metric,
    Param,
    Run,
    RunInfo,
    RunTag,
    ViewType,
)
from mlflow.exceptions import MlflowException

from pipelines.command.cli import RUNS
from pipelines.tracking.journal import Event, Journal
from pipelines.tracking.logged_model import log_model
from pipelines.tracking.run import MODEL, valid_name
from pipelines.tracking.store import SQLITE, Store

IDENTITY_TAG = "cpjdot.run"
RECEIVED_TAG = "cpjdot.events"


@dataclass
class StoredRun:
    info: RunInfo
    received: int


def prepare_database(store: Store) -> None:
    """Create a missing SQLite store, whole or not at all: a half-migrated one never opens again."""
    if store.file is None or store.file.exists():
        return
    store.file.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(store.file.with_name(f".{store.file.name}.lock")):
        if not store.file.exists():
            for abandoned in store.file.parent.iterdir():
                if abandoned.name.startswith(f".{store.file.name}.partial"):
                    abandoned.unlink()
            partial = store.file.with_name(f".{store.file.name}.partial")
            MlflowClient(f"{SQLITE}{partial}").search_experiments(max_results=1)
            partial.replace(store.file)


class Delivery:
    """A connection to the store. Discard it after any error.

    `on_upload` is told the number of bytes before they are sent.
    """

    def __init__(
        self, journal: Journal, store: Store, on_upload: Callable[[int], None] = lambda size: None
    ) -> None:
        prepare_database(store)
        self.journal = journal
        self.store = store
        self.on_upload = on_upload
        self.client = MlflowClient(store.uri)
        self.experiment = self._experiment()
        self.stored = {
            run.data.tags[IDENTITY_TAG]: StoredRun(
                run.info, int(run.data.tags.get(RECEIVED_TAG, 0))
            )
            for run in self._stored_runs()
        }

    def catch_up(self, on_progress: Callable[[], None]) -> None:
        """Send all that the store lacks. A run that it refuses does not hold up the others."""
        refusal = None
        for key, events in self.journal.events.items():
            try:
                if self._send(key, events):
                    on_progress()
            except Exception as error:
                self.client.get_experiment(self.experiment)  # raises if the store itself is down
                refusal = refusal or error
        if refusal:
            raise refusal

    def model_uris(self) -> dict[str, str]:
        """By run key. A model in a local store gets a URI that loads without naming the store."""
        uris = {}
        for key, events in self.journal.events.items():
            if any(event.get("artifact", {}).get("name") == MODEL for event in events):
                info = self.stored[self._identity(key)].info
                root = info.artifact_uri if self.store.file else f"runs:/{info.run_id}"
                uris[key] = f"{root}/{MODEL}"
        return uris

    def run_ids(self) -> dict[str, str]:
        """By run key, for the runs that the user has not deleted."""
        infos = {key: self.stored[self._identity(key)].info for key in self.journal.events}
        return {k: i.run_id for k, i in infos.items() if i.lifecycle_stage == LifecycleStage.ACTIVE}

    def _experiment(self) -> str:
        """A deleted experiment keeps its name and refuses runs, so a numbered one succeeds it."""
        base = os.environ.get("MLFLOW_EXPERIMENT_NAME") or "cpjdot"
        for number in itertools.count(1):
            name = base if number == 1 else f"{base}-{number}"
            experiment = self.client.get_experiment_by_name(name) or self._new_experiment(name)
            if experiment.lifecycle_stage == LifecycleStage.ACTIVE:
                break
        return experiment.experiment_id

    def _new_experiment(self, name: str) -> Experiment:
        # Without a location, artifacts would go under the current directory.
        location = None
        if not (self.store.is_server or self.store.is_managed):
            beside = self.store.file.parent if self.store.file else RUNS.resolve()
            location = (beside / "mlartifacts").as_uri()
        # The UI takes an untagged experiment for generative AI, and opens on its traces.
        tags = {"mlflow.experimentKind": "custom_model_development"}
        try:
            return self.client.get_experiment(self.client.create_experiment(name, location, tags))
        except MlflowException:
            if made_by_another_job := self.client.get_experiment_by_name(name):
                return made_by_another_job
            raise

    def _stored_runs(self) -> Iterator[Run]:
        ours = f"tags.`{IDENTITY_TAG}` LIKE '{self.journal.identity}/%'"
        token = None
        while True:
            page = self.client.search_runs([self.experiment], ours, ViewType.ALL, page_token=token)
            yield from page
            if not (token := page.token):
                return

    def _identity(self, key: str) -> str:
        return f"{self.journal.identity}/{valid_name(key)}"

    def _send(self, key: str, events: list[Event]) -> bool:
        stored = self.stored.get(self._identity(key)) or self._create(key, events[0])
        news = events[stored.received :]
        if not news or stored.info.lifecycle_stage == LifecycleStage.DELETED:
            return False
        run_id = stored.info.run_id
        tags = {name: text for event in news for name, text in event.get("tags", {}).items()}
        self.client.log_batch(
            run_id,
            metrics=[
                Metric(name, value, event["time"], event["step"])
                for event in news
                for name, value in event.get("metrics", {}).items()
            ],
            params=[Param(*item) for event in news for item in event.get("params", {}).items()],
            tags=[RunTag(*item) for item in tags.items()],
        )
        if datasets := [_dataset(**event["dataset"]) for event in news if "dataset" in event]:
            self.client.log_inputs(run_id, datasets)
        if changes := [event for event in news if "status" in event and "name" not in event]:
            if changes[-1]["status"] == "RUNNING":
                self.client.update_run(run_id, status="RUNNING")
            else:
                self.client.set_terminated(run_id, changes[-1]["status"], changes[-1]["time"])
        artifacts = {e["artifact"]["name"]: e["artifact"]["file"] for e in news if "artifact" in e}
        for name, file in artifacts.items():
            self._upload(stored.info, name, file)
        self.client.set_tag(run_id, RECEIVED_TAG, len(events))
        stored.received = len(events)
        return True

    def _create(self, key: str, event: Event) -> StoredRun:
        tags = {IDENTITY_TAG: self._identity(key)}
        if event["parent"] in self.journal.events:
            tags["mlflow.parentRunId"] = self.stored[self._identity(event["parent"])].info.run_id
        run = self.client.create_run(self.experiment, event["time"], tags, event["name"])
        return self.stored.setdefault(self._identity(key), StoredRun(run.info, received=0))

    def _upload(self, run: RunInfo, name: str, file: str) -> None:
        path = self.journal.folder / file
        size = sum(part.stat().st_size for part in (path, *path.rglob("*")))
        self.on_upload(size)
        if not path.is_dir():
            self.client.log_artifact(run.run_id, str(path), name.rpartition("/")[0] or None)
            return
        self.client.log_artifacts(run.run_id, str(path), name)
        if name == MODEL:
            self.on_upload(size)
            log_model(self.client, run, path)


def _dataset(context: str, **fields: str) -> DatasetInput:
    return DatasetInput(Dataset(**fields), [InputTag("mlflow.data.context", context)])
