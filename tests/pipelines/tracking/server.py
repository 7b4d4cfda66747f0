"""A real MLflow server on loopback, and a relay through which it comes and goes at once."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager, suppress

from tests.ports import free_port


def eventually(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


@contextmanager
def mlflow_server(store):
    """Yields its port, once it answers."""
    port = free_port()

    def answers():
        assert server.poll() is None
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            return direct.open(f"http://127.0.0.1:{port}/health", timeout=5).read() == b"OK"
        except OSError:
            return False

    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", store.uri]
    with subprocess.Popen(
        [*command, "--host", "127.0.0.1", "--port", str(port), "--workers", "1"],
        cwd=store.file.parent,
        env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
        start_new_session=True,
    ) as server:
        try:
            eventually(answers)
            yield port
        finally:
            os.killpg(server.pid, signal.SIGKILL)


@contextmanager
def reachable(port, *, at):
    """Relay one port to another. Afterwards connections are cut and refused, as by a crash."""
    sockets = [socket.create_server(("127.0.0.1", at))]

    def pass_on(source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def accept():
        with suppress(OSError):
            while True:
                pair = sockets[0].accept()[0], socket.create_connection(("127.0.0.1", port))
                sockets.extend(pair)
                for ends in (pair, pair[::-1]):
                    threading.Thread(target=pass_on, args=ends, daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
    try:
        yield
    finally:
        for each in sockets:
            with each, suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
