"""One job at a time in an output folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from cpjdot.errors import InputError

LOCK = ".lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep a second process out. The system releases the lock even if this one is killed.

    A block that adds nothing to the folder leaves no trace: neither the lock nor a new folder.
    """
    new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    before = set(folder.iterdir())
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another job is running in {folder}. Wait for it to end, or choose another --out."
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            if set(folder.iterdir()) - before == {folder / LOCK}:
                (folder / LOCK).unlink()
        lock.release()
        if new:
            with suppress(OSError):  # it is not empty
                folder.rmdir()
