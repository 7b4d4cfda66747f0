"""One MLflow run as a job sees it. What MLflow would refuse or duplicate is settled here."""

import json
import math
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from pipelines.tracking.journal import Journal
from pipelines.tracking.store import without_credentials

MODEL = "model"
LONGEST_NAME = 250
LONGEST_TEXT = 5000

Status = Literal["FINISHED", "FAILED", "KILLED"]


class Run:
    """Made by `Tracker.run`. Logging the same thing again, as a resumed job does, adds nothing."""

    def __init__(self, journal: Journal, key: str, model_uris: Mapping[str, str]) -> None:
        self.key = key
        self._journal = journal
        self._model_uris = model_uris
        self._params: dict[str, str] = {}
        self._tags: dict[str, str] = {}
        self._points: dict[tuple[str, int], float] = {}
        self._artifacts: dict[str, str] = {}
        self._datasets: list[dict[str, str]] = []
        for event in journal.events[key]:
            self._remember(event)

    def log_metrics(self, metrics: Mapping[str, float | None], step: int = 0) -> None:
        """Values at step 0 are summaries, and a new one takes the place of the old.

        Later steps are points of a curve, where the first value stands, because MLflow cannot
        remove a point. Undefined and infinite values are left out.
        """
        step = int(step)
        new = {}
        for given, value in metrics.items():
            if value is not None and math.isfinite(value):
                name = valid_name(given)
                logged = self._points.get((name, step))
                if logged is None or (step == 0 and logged != value):
                    new[name] = float(value)
        if new:
            self._append(metrics=new, step=step)

    def log_params(self, params: Mapping[str, Any]) -> None:
        """MLflow's parameters cannot change, so a later, different value becomes a tag."""
        texts = _texts(params)
        if new := {name: text for name, text in texts.items() if name not in self._params}:
            self._append(params=new)
        self.set_tags({k: v for k, v in texts.items() if v != self._params[k] or k in self._tags})

    def set_tags(self, tags: Mapping[str, Any]) -> None:
        if new := {k: text for k, text in _texts(tags).items() if self._tags.get(k) != text}:
            self._append(tags=new)

    def log_dataset(
        self, name: str, digest: str, path: str, context: str, profile: Mapping[str, int]
    ) -> None:
        dataset = {
            "name": valid_text(name)[:LONGEST_NAME],
            "digest": digest[:16],
            "source_type": "local",
            "source": json.dumps({"uri": valid_text(path)}),
            "profile": json.dumps(profile),
            "context": context,
        }
        if dataset not in self._datasets:
            self._append(dataset=dataset)

    def log_artifact(self, path: Path, name: str | None = None) -> None:
        """Log a file or a folder under `name`, by default its own. It may be removed afterwards."""
        parts = [part for part in (name or path.name).split("/") if part.strip(".")]
        name = "/".join(parts) or path.name
        self._append(artifact={"name": name, "file": self._journal.keep(path, name)})

    def log_model(self, folder: Path) -> None:
        """Log a pyfunc model directory. See `model_uri`."""
        self.log_artifact(folder, MODEL)

    @property
    def model_uri(self) -> str | None:
        """What `mlflow.pyfunc.load_model` takes. Read it after the tracker has closed.

        While the store does not have the model, this is the journal's own copy.
        """
        if MODEL not in self._artifacts:
            return None
        return self._model_uris.get(self.key) or str(self._journal.folder / self._artifacts[MODEL])

    def finish(self, status: Status = "FINISHED") -> None:
        if self._journal.status(self.key) != status:
            self._append(status=status)

    def _append(self, **event: Any) -> None:
        self._journal.append(self.key, **event)
        self._remember(event)

    def _remember(self, event: Mapping[str, Any]) -> None:
        self._params.update(event.get("params", {}))
        self._tags.update(event.get("tags", {}))
        for name, value in event.get("metrics", {}).items():
            self._points[name, event["step"]] = value
        if dataset := event.get("dataset"):
            self._datasets.append(dataset)
        if artifact := event.get("artifact"):
            self._artifacts[artifact["name"]] = artifact["file"]


def valid_name(name: str) -> str:
    """A name that MLflow accepts. An altered one ends in a checksum, so that names stay apart."""
    parts = re.sub(r"[^\w./ -]", "_", name).split("/")
    valid = "/".join(part for part in parts if part.strip(".")).lstrip(".")
    if valid == name and 0 < len(name) <= LONGEST_NAME:
        return name
    return f"{valid[: LONGEST_NAME - 7]}_{zlib.crc32(ascii(name).encode()) % 16**6:06x}"


def valid_text(value: Any) -> str:
    if isinstance(value, list | tuple | dict):
        value = json.dumps(value, ensure_ascii=False, default=str)
    text = without_credentials(str(value)).replace("\0", "")
    return text.encode(errors="replace").decode()[:LONGEST_TEXT]


def _texts(values: Mapping[str, Any]) -> dict[str, str]:
    return {valid_name(name): valid_text(value) for name, value in values.items()}
