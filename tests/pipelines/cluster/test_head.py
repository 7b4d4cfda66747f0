"""A private Ray whose private parts cannot be patched, as after an upgrade."""

import time
from pathlib import Path

from pipelines.cluster.head import local_head

# Every Python process of this Ray runs it first. An audit hook is called before the operation, so
# an attempt to leave the machine is recorded and stopped before any look-up or packet.
SITE = """
import os, pkgutil, sys

def watch(event, arguments):
    if event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        host = arguments[0]
    elif event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    if host not in (None, "127.0.0.1", "::1", "localhost"):
        with open(os.path.join(os.path.dirname(__file__), "refused"), "a") as file:
            print(event, host, file=file)
        raise OSError("not on loopback")

def resolve_name(name, resolve=pkgutil.resolve_name):
    return resolve(name.replace("ray._private", "ray._moved"))

sys.addaudithook(watch)
pkgutil.resolve_name = resolve_name
with open(os.path.join(os.path.dirname(__file__), "watched"), "a") as file:
    print(*sys.orig_argv, file=file)
"""


def logged(folder: Path, text: str) -> bool:
    return any(text in log.read_text() for log in folder.glob("ray/*/logs/dashboard*.log"))


def test_ray_starts_and_stays_offline_when_its_private_parts_have_moved(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(SITE)
    monkeypatch.syspath_prepend(tmp_path)
    with local_head(num_cpus=1, num_gpus=0) as head:
        assert head.address().startswith("127.0.0.1:")
        # The dashboard's process logs this once it is past asking where it runs, and then reports.
        deadline = time.monotonic() + 120
        while not logged(head._folder, "Usage reporting is disabled"):
            assert time.monotonic() < deadline
            time.sleep(0.2)
        time.sleep(1)
    assert "dashboard.py" in (tmp_path / "watched").read_text()
    refused = tmp_path / "refused"
    assert not refused.exists(), refused.read_text()
