"""A private Ray on this machine, which contacts nothing outside it.

Its head runs in a child process. It therefore starts while the driver is still importing and
reading data, its private home folder is never the driver's, and it cleans up after a driver that
was killed: it stops when its standard input closes.
"""

import json
import os
import pkgutil
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pipelines.command.imports import begin_imports

OFFLINE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    # Despite its name, this keeps Ray on loopback on every platform.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_AUTH_MODE": "token",
}
# Ray adds about 75 bytes to its folder's path to name a socket, and the system allows 103.
LONGEST_TEMPORARY_ROOT = 12
ATTEMPTS = 3
# Private parts of Ray, each with what it is made to return. The first three start services for an
# autoscaler, relayed logs and a dashboard. With the last, Ray believes that the dashboard's
# packages are missing, and does without an agent that polls the machine.
UNUSED_SERVICES = {
    ("ray._private.node:Node", "start_monitor"): None,
    ("ray._private.node:Node", "start_log_monitor"): None,
    ("ray._private.node:Node", "start_api_server"): None,
    ("ray._private.utils", "get_dashboard_dependency_error"): ImportError(),
}


class LocalHead:
    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options
        self._start()

    def address(self) -> str:
        """Wait for the head to be up. Call it once."""
        # On a busy machine, Ray can miss deadlines of its own that no setting extends.
        for attempts_left in reversed(range(ATTEMPTS)):
            assert self._process.stdout is not None
            if address := self._process.stdout.readline().strip():
                return address
            log = (self._folder / "head.log").read_text(errors="replace")
            if attempts_left:
                self.stop()
                self._start()
        ending = log.strip().splitlines()[-5:]
        raise OSError("Ray did not start on this machine:\n" + "\n".join(ending))

    def stop(self) -> None:
        if os.name == "posix" and self._process.returncode is None:
            # Nothing in a private Ray needs saving, and an orderly stop takes seconds.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _start(self) -> None:
        self._folder = private_folder()
        with (self._folder / "head.log").open("w") as log:
            self._process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    __name__,
                    str(self._folder),
                    json.dumps(self._options),
                ],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                # A lone node that answers late is busy or was asleep, and not lost.
                env=private_environment(self._folder)
                | {"RAY_health_check_failure_threshold": "1000"},
                # Ctrl+C is for the driver, which still has to record the interruption.
                start_new_session=True,
            )


@contextmanager
def local_head(**options: Any) -> Iterator[LocalHead]:
    """Begin to start Ray, with `options` for `ray.init`, and return without waiting.

    Enter this before importing Ray, which reads some of its variables on import.
    """
    stay_offline()
    head = LocalHead(options)
    try:
        yield head
    finally:
        head.stop()


def stay_offline() -> None:
    """Set this process up to use a Ray on loopback, with a token that is never written down."""
    os.environ.update(OFFLINE)
    os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))


def private_folder() -> Path:
    """A new folder for Ray's sockets and logs, which also serves as its home."""
    root = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    if os.name == "posix" and len(os.fsencode(root)) > LONGEST_TEMPORARY_ROOT:
        root = "/tmp"
    folder = Path(tempfile.mkdtemp(prefix="cpjdot-", dir=root))
    # A head that finds no such file in its home asks the cloud providers' metadata servers where
    # it is running. Ray has no setting against that.
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    return folder


def private_environment(folder: Path) -> dict[str, str]:
    return os.environ | {
        "HOME": str(folder),
        "USERPROFILE": str(folder),
        "RAY_TMPDIR": str(folder),
        # With another home, Python would no longer find packages installed by `pip --user`.
        "PYTHONPATH": os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path),
        # Workers are started with the driver's variables, so any started ahead would go unused.
        "RAY_enable_worker_prestart": "0",
        "RAY_prestart_worker_first_driver": "0",
        # By default workers yield to every other program, and on a busy machine barely run.
        "RAY_worker_niceness": "0",
        "RAY_enable_metrics_collection": "0",
        "RAY_worker_register_timeout_seconds": "600",
    }


def _skip_unused_services() -> None:
    """Save the second that each takes to start, for which `ray.init` has no setting.

    Where Ray has moved one, the service simply starts. It stays offline all the same, through
    `OFFLINE` and the file that `private_folder` writes.
    """
    for (place, name), result in UNUSED_SERVICES.items():
        with suppress(ImportError, AttributeError):
            setattr(pkgutil.resolve_name(place), name, lambda *_, result=result, **__: result)


def _serve(folder: str, options: dict[str, Any]) -> None:
    # Ray's processes inherit standard output, so the address goes through a copy of it.
    driver = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())

    begin_imports()
    import ray

    _skip_unused_services()
    ray.init(address="local", include_dashboard=False, log_to_driver=False, **options)
    try:
        os.write(driver, f"{ray.get_runtime_context().gcs_address}\n".encode())
        sys.stdin.read()
    finally:
        ray.shutdown(wait_for_processes=True)
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _serve(sys.argv[1], json.loads(sys.argv[2]))
