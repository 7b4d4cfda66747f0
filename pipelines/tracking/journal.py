"""The record of everything a job has logged: one JSON object a line, only ever appended to."""

import json
import os
import shutil
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from cpjdot.files.storage import FORMAT_VERSION, check_version

Event = dict[str, Any]


class Journal:
    """`events` lists each run's events under its key, in the order that the runs were created.

    An event has `run`, `time` in milliseconds, and any of `name`, `parent`, `status`, `params`,
    `tags`, `metrics` with `step`, and `artifact`. Nothing is created until the first is appended.
    """

    def __init__(self, output_folder: Path) -> None:
        self.folder = output_folder / "tracking"
        self.path = self.folder / "journal.jsonl"
        self.identity: str | None = None
        self.events: dict[str, list[Event]] = {}
        self._position = 0
        self._time = 0
        self._line_is_complete = False
        self.read()

    def read(self) -> None:
        """Take in the lines written since the last call. Those cut short by a crash are skipped."""
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            file.seek(self._position)
            for line in file:
                if not line.endswith(b"\n"):
                    break
                self._position += len(line)
                try:
                    event = json.loads(line)
                except ValueError:
                    continue
                self._take(event)

    def append(self, key: str, **content: Any) -> None:
        if self.identity is None:
            self._write({"format_version": FORMAT_VERSION, "journal": uuid.uuid4().hex})
        # MLflow shows the latest of two values by their times, so times must never tie.
        self._write({"run": key, "time": max(time.time_ns() // 10**6, self._time + 1), **content})

    def status(self, key: str) -> str:
        return next(event["status"] for event in reversed(self.events[key]) if "status" in event)

    def open_runs(self) -> list[str]:
        return [key for key in self.events if self.status(key) == "RUNNING"]

    def kill_open_runs(self) -> None:
        """Close what a job that is gone has left running."""
        for key in self.open_runs():
            self.append(key, status="KILLED")

    def keep(self, path: Path, name: str) -> str:
        """Hold on to a file or folder until it is delivered. Returns its place in the journal."""
        kept = self.folder / "files" / uuid.uuid4().hex / name
        kept.parent.mkdir(parents=True)
        if path.is_dir():
            shutil.copytree(path, kept, copy_function=_link_or_copy)
        else:
            _link_or_copy(path, kept)
        return kept.relative_to(self.folder).as_posix()

    def _take(self, event: Event) -> None:
        if "journal" in event:
            check_version(self.path, event.get("format_version"))
            self.identity = self.identity or event["journal"]
        elif event.get("run") in self.events or "name" in event:
            self.events.setdefault(event["run"], []).append(event)
            self._time = max(self._time, event["time"])

    def _write(self, event: Event) -> None:
        # After a crash or a full disk the file may end in mid-line.
        start = "" if self._line_is_complete else "\n"
        self._line_is_complete = False
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            with self.path.open("ab") as file:
                file.write(f"{start}{json.dumps(event, allow_nan=False)}\n".encode())
                if event.get("status", "RUNNING") != "RUNNING":
                    file.flush()
                    os.fsync(file.fileno())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from error
        self._line_is_complete = True
        self.read()


def _link_or_copy(source: str | Path, destination: str | Path) -> None:
    """A hard link takes no space, and keeps its content when the original is replaced."""
    try:
        os.link(Path(source).resolve(), destination)
    except OSError:
        shutil.copyfile(source, destination)
