"""The job's side of tracking: it writes the journal, and starts and awaits the sender."""

import json
import logging
import os
import shlex
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, Self
from urllib.parse import urlencode

from pipelines.command.program import program
from pipelines.tracking.journal import Journal
from pipelines.tracking.run import LONGEST_NAME, Run, Status, valid_text
from pipelines.tracking.store import find_store

logger = logging.getLogger(__name__)

# Seconds without progress after which a finished job stops waiting for the sender.
PATIENCE = 180
PATIENCE_WITH_A_FAILING_STORE = 10
# An upload reports nothing until it ends, so it is given its time at this many bytes a second.
SLOWEST_UPLOAD = 20_000

LOCAL_UI = "http://127.0.0.1:5000"  # where `mlflow ui` listens
SENDER_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    # MLflow's own retries take minutes, and could create a run twice.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_ENABLE_ASYNC_LOGGING": "false",
    "OMP_NUM_THREADS": "1",
}


class Tracker:
    """Log the runs of one output folder to MLflow, through a journal that outlasts outages.

    Making a tracker only checks the URI. Use it in a `with` block, entered early so that MLflow
    starts up while the job works, and make runs with `run`. Leaving the block closes the runs that
    are still open: top-level ones by how the block ended, and their children as KILLED.

    Parameters
    ----------
    uri : str or None
        The MLflow store. None means `MLFLOW_TRACKING_URI`, or else `runs/mlflow.db`.
    folder : Path
        The job's output folder, which gets the journal under `tracking/`.

    Attributes
    ----------
    delivered : bool
        After the block, whether the store has everything.

    Raises
    ------
    InputError
        If the URI is of a kind that is not supported.

    Examples
    --------
    docs/tracking.md has a whole `with` block.

    >>> Tracker("http://127.0.0.1:5000", Path("runs/mine")).ui_command()
    'http://127.0.0.1:5000'
    """

    def __init__(self, uri: str | None, folder: Path) -> None:
        self.store = find_store(uri)
        self.folder = folder.resolve()
        self.delivered = False
        self._runs: dict[str, Run] = {}
        self._model_uris: dict[str, str] = {}
        self._run_ids: dict[str, str] = {}
        self._experiment: str | None = None
        self._problem: str | None = None
        self._progress_at = 0.0

    def __enter__(self) -> Self:
        self._journal = Journal(self.folder)
        self._journal.kill_open_runs()
        import_path = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]
        self._sender = subprocess.Popen(
            [sys.executable, "-P", "-m", "pipelines.tracking.sender", str(self.folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # MLflow's warnings may quote the URI
            bufsize=0,
            env={
                "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
                **os.environ,
                **SENDER_ENVIRONMENT,
                "MLFLOW_TRACKING_URI": self.store.uri,  # arguments are visible to other users
                "PYTHONPATH": os.pathsep.join(filter(None, import_path)),
            },
            start_new_session=True,  # so that it outlives Ctrl+C, and reports it
        )
        self._listener = threading.Thread(
            target=self._listen, args=[self._sender.stdout], daemon=True
        )
        self._listener.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        outcome: Status = "FINISHED"
        if kind is not None:
            outcome = "FAILED" if issubclass(kind, Exception) else "KILLED"
        try:
            for key in self._journal.open_runs():
                self._journal.append(key, status="KILLED" if self._parent(key) else outcome)
        finally:
            self._await_sender()

    def run(
        self,
        key: str,
        *,
        name: str,
        parent: Run | str | None = None,
        params: Mapping[str, Any] | None = None,
        tags: Mapping[str, Any] | None = None,
    ) -> Run:
        """The folder's run with this key, created at first use. `parent` is a run or its key.

        A later launch takes up its top-level runs again, and the children that were KILLED.
        """
        if key not in self._journal.events:
            self._journal.append(
                key,
                name=valid_text(name)[:LONGEST_NAME],
                parent=parent.key if isinstance(parent, Run) else parent,
                status="RUNNING",
            )
        elif key not in self._runs and (
            self._journal.status(key) == "KILLED" or not self._parent(key)
        ):
            self._journal.append(key, status="RUNNING")
        if key not in self._runs:
            self._runs[key] = Run(self._journal, key, self._model_uris)
        run = self._runs[key]
        run.log_params(params or {})
        run.set_tags(tags or {})
        return run

    def ui_command(self) -> str:
        """The shell command that opens the MLflow UI on these runs, or the server's address."""
        return self.store.ui_command()

    def comparison_link(self, keys: Iterable[str]) -> str | None:
        """The UI's page that compares these runs. Known once they have been delivered."""
        ids = [self._run_ids[key] for key in keys if key in self._run_ids]
        if len(ids) < 2 or self.store.is_managed:
            return None
        lists = {"runs": ids, "experiments": [self._experiment]}
        query = urlencode({k: json.dumps(v, separators=(",", ":")) for k, v in lists.items()})
        site = str(self.store).partition("?")[0].rstrip("/") if self.store.is_server else LOCAL_UI
        return f"{site}/#/compare-runs?{query}"

    def _parent(self, key: str) -> str | None:
        return self._journal.events[key][0]["parent"]

    def _listen(self, messages: IO[bytes]) -> None:
        with messages:
            for message in map(json.loads, messages):
                problem = message.get("problem", self._problem)
                if problem and not self._problem:
                    logger.warning(
                        "MLflow at %s is not taking results (%s). They are kept in %s meanwhile.",
                        *(self.store, problem, self._journal.folder),
                    )
                elif self._problem and not problem:
                    logger.info("MLflow at %s is back, and has caught up.", self.store)
                self._problem = problem
                self._model_uris.update(message.get("models", {}))
                self._run_ids.update(message.get("runs", {}))
                self._experiment = message.get("experiment", self._experiment)
                if not message.get("problem"):
                    allowance = message.get("uploading", 0) / SLOWEST_UPLOAD
                    self._progress_at = time.monotonic() + allowance

    def _await_sender(self) -> None:
        assert self._sender.stdin is not None
        with suppress(BrokenPipeError), self._sender.stdin:
            self._sender.stdin.write(b"done\n")
        if not self._journal.events:
            self._sender.kill()
        self._progress_at = max(self._progress_at, time.monotonic())
        self._listener.join(3)
        if self._listener.is_alive():
            logger.info("Sending the last results to MLflow.")
        while self._listener.is_alive():
            patience = PATIENCE_WITH_A_FAILING_STORE if self._problem else PATIENCE
            if time.monotonic() - self._progress_at > patience:
                self._sender.kill()
            self._listener.join(0.1)
        self.delivered = self._sender.wait() == 0 or not self._journal.events
        if not self.delivered:
            command = [*program("pipelines.tracking"), str(self.folder)]
            logger.warning(
                "MLflow does not have all the results yet. Send them later with: %s",
                shlex.join([*command, "--tracking-uri", str(self.store)]),
            )
