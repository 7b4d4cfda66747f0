"""The process that carries a journal to MLflow while the job runs.

The job writes a line to its standard input when it is done; input that ends without one means that
the job was killed. It answers with JSON lines, and exits with 0 once everything is delivered.
"""

import json
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from filelock import FileLock

from pipelines.command.imports import begin_imports, end_imports, hidden
from pipelines.tracking.journal import Journal
from pipelines.tracking.store import Store, find_store

BATCH_SECONDS = 2.0
LONGEST_RETRY_SECONDS = 15.0
# Optional to MLflow, and a third of its import. Another store's plugin may need them.
UNUSED_BY_SQLITE = ("numpy", "pandas", "pyarrow", "scipy")


def carry(journal: Journal, store: Store, done: threading.Event, tell: Callable[..., None]) -> bool:
    """Deliver until the job is `done`, and then once more. True if that last round succeeded."""
    with hidden(*UNUSED_BY_SQLITE if store.file else ()):
        from pipelines.tracking.delivery import Delivery, prepare_database

    with suppress(Exception):  # a head start only: delivery tries again, and reports
        prepare_database(store)
    end_imports()
    while not journal.path.exists():
        if done.wait(0.2) and not journal.path.exists():
            return True
    delivery, pause = None, BATCH_SECONDS
    # The sender of a killed launch may still be at work on this journal.
    with FileLock(journal.folder / "sender.lock"):
        while True:
            last_round = done.is_set()
            try:
                journal.read()
                if journal.events:
                    delivery = delivery or Delivery(journal, store, lambda n: tell(uploading=n))
                    delivery.catch_up(on_progress=tell)
                    tell(problem=None, models=delivery.model_uris() if last_round else {})
                    if last_round:
                        tell(experiment=delivery.experiment, runs=delivery.run_ids())
                pause = BATCH_SECONDS
            except Exception as error:
                tell(problem=_cause(error, store))
                # What a failed call changed is unknown, so the next round asks the store afresh.
                delivery, pause = None, min(2 * pause, LONGEST_RETRY_SECONDS)
                if last_round:
                    return False
            if last_round:
                return True
            done.wait(pause)


def _cause(error: BaseException, store: Store) -> str:
    """The innermost error, which says "connection refused" where the outer ones say little."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    return " ".join(store.redact(f"{type(error).__name__}: {error}").split())[:300]


def main() -> int:
    begin_imports()
    folder = Path(sys.argv[1])
    # MLflow prints to standard output, so the messages keep a descriptor of their own.
    messages = os.dup(1)
    os.dup2(2, 1)
    done = threading.Event()

    def tell(**message: object) -> None:
        with suppress(BrokenPipeError):
            os.write(messages, f"{json.dumps(message)}\n".encode())

    def watch_job() -> None:
        try:
            if not os.read(0, 1):
                Journal(folder).kill_open_runs()
        finally:
            done.set()

    threading.Thread(target=watch_job, daemon=True).start()
    return 0 if carry(Journal(folder), find_store(None), done, tell) else 1


if __name__ == "__main__":
    os._exit(main())  # the job is waiting, and unloading MLflow takes a second
