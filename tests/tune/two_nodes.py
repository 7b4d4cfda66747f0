"""A cluster of two nodes on loopback, each with one CPU and one logical GPU, in a child process."""

import json
import shutil
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace

from pipelines.cluster.head import ATTEMPTS, private_environment, private_folder


@contextmanager
def two_nodes():
    # On a busy machine, Ray can miss deadlines of its own while it starts.
    for _ in range(ATTEMPTS):
        with _launched() as (process, folder):
            if addresses := process.stdout.readline():
                lose = partial(_lose_second_node, process)
                yield SimpleNamespace(**json.loads(addresses), home=folder, lose_second_node=lose)
                return
    raise TimeoutError("The nodes did not start.")


@contextmanager
def _launched():
    folder = private_folder()
    environment = private_environment(folder) | {"RAY_DASHBOARD_STARTUP_TIMEOUT_S": "600"}
    del environment["PYTHONPATH"]  # The nodes do not know where the checkout is.
    process = subprocess.Popen(
        [sys.executable, "-P", Path(__file__).with_name("nodes_process.py")],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd=folder,
        env=environment,
        start_new_session=True,
    )
    try:
        yield process, folder
    finally:
        process.communicate()
        shutil.rmtree(folder, ignore_errors=True)


def _lose_second_node(process):
    print("lose", file=process.stdin, flush=True)
    process.stdout.readline()
