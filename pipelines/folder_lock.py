"""One job at a time in an output folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from cpjdot.errors import InputError


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep a second process out. A new folder in which nothing was written is removed again."""
    new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    lock_file = folder / ".lock"
    try:
        held = FileLock(lock_file).acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another process is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    try:
        with held:
            yield
    finally:
        if new and all(path == lock_file for path in folder.iterdir()):
            lock_file.unlink(missing_ok=True)
            folder.rmdir()
