"""The file behind a study: Optuna's append-only journal, made safe against kills and full disks.

Unlike SQLite, a journal may live on a network file system, as a cluster's results usually do.
"""

import os
from pathlib import Path
from typing import Any

from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock

from cpjdot.files.storage import damaged


def open_storage(path: Path) -> JournalStorage:
    """Open or create the journal. The caller must hold the sweep folder's lock."""
    if path.exists():
        # A last line without its end is a write that was cut short, and so never took effect.
        os.truncate(path, path.read_bytes().rfind(b"\n") + 1)
    try:
        return JournalStorage(_Backend(path))
    except (ValueError, LookupError, TypeError) as error:
        raise damaged(path, str(error)) from None


class _NoLock(JournalFileOpenLock):
    """Optuna's lock file would outlive a killed driver, and hold up the next one."""

    def acquire(self) -> bool:
        return True

    def release(self) -> None:
        pass


class _Backend(JournalFileBackend):
    """Names the file when a write fails, as on a full disk."""

    def __init__(self, path: Path) -> None:
        self._journal = str(path)
        super().__init__(self._journal, _NoLock(self._journal))

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        try:
            super().append_logs(logs)
        except OSError as error:
            raise OSError(error.errno, error.strerror, self._journal) from None
