import argparse
import os
import shutil
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cpjdot.errors import InputError
from cpjdot.settings import Settings
from pipelines.cluster.checks import slots
from pipelines.cluster.connection import Workers, lasting_folder, open_cluster
from pipelines.cluster.flags import JOB_VARIABLE, add_ray_flags
from tests.synthetic import blob_task


def flags(*given):
    parser = argparse.ArgumentParser()
    add_ray_flags(parser)
    return parser.parse_args(given)


@pytest.mark.parametrize(
    ("node", "cpus", "gpus", "expected"),
    [
        ({"CPU": 8}, 3, 0, 2),
        ({"CPU": 8}, 1, 1, 0),
        ({"CPU": 3}, 0.1, 0, 30),
        ({"CPU": 8, "GPU": 3}, 1, 2, 1),
        ({"CPU": 8, "GPU": 2}, 1, 0.4, 4),  # not 5: the two remainders are on different GPUs
        ({"CPU": 2, "GPU": 2}, 1, 0.25, 2),
    ],
)
def test_slots(node, cpus, gpus, expected):
    assert slots(node, cpus, gpus) == expected


@pytest.mark.parametrize(
    "given",
    ["--gpus-per-trial=1.5", "--gpus-per-trial=-1", "--gpus-per-trial=nan", "--cpus-per-trial=0"],
)
def test_impossible_amounts_are_refused(given, capsys):
    with pytest.raises(SystemExit):
        flags(given)
    assert "needs" in capsys.readouterr().err


def test_a_wrong_address_is_refused_without_waiting_for_ray():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        for given, reason in (
            (address, "No Ray cluster answers"),
            (f"ray://{address}", "HOST:PORT"),
        ):
            with pytest.raises(InputError, match=reason), open_cluster(flags("--address", given)):
                pass


def test_outputs_leave_a_jobs_temporary_folder(tmp_path, monkeypatch):
    copy = tmp_path / "working_dir_files" / "package"
    copy.mkdir(parents=True)
    monkeypatch.chdir(copy)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert lasting_folder() == copy
    monkeypatch.setenv(JOB_VARIABLE, "{}")
    assert lasting_folder() == tmp_path / "cpjdot-jobs"


def test_a_joined_cluster_gets_the_code_and_is_checked(ray_address, tmp_path, monkeypatch):
    import ray

    (tmp_path / "own_backbones.py").write_text("WIDTH = 7\n")
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "here.jpg").touch()
    task = blob_task()
    paths = np.array([str(tmp_path / "here.jpg"), str(tmp_path / "gone.jpg")], dtype=object)
    images = replace(task.source.take(slice(2)), features=None, paths=paths)

    def imported():
        import own_backbones

        import cpjdot

        return own_backbones.WIDTH, cpjdot.__file__

    with open_cluster(flags("--address", ray_address, "--max-concurrent=5")) as cluster:
        assert cluster.connect(["own_backbones:build"]) == Workers(cpus=1, gpus=0, concurrent=2)
        width, location = ray.get(ray.remote(imported).remote())
        assert width == 7 and "py_modules_files" in location
        cluster.check_inputs(Settings(), replace(task, source=images))  # its own node is not asked
        monkeypatch.setattr(os, "getuid", lambda: -1)  # as if another user had started Ray
        cluster.check_storage(tmp_path / "checkpoints", "")
        # A path that means another folder to each process, as a node's own disk does.
        with monkeypatch.context() as patch, pytest.raises(InputError, match="does not share"):
            patch.chdir(tmp_path)
            cluster.check_storage(Path("checkpoints"), "")
        with pytest.raises(InputError, match=r"cannot read .*gone\.jpg \(1 of the 2"):
            cluster.check_inputs(Settings(), replace(task, source=images))

    on_a_gpu = "--address", ray_address, "--gpus-per-trial=1"
    with open_cluster(flags(*on_a_gpu)) as fixed, pytest.raises(InputError, match="and 0 GPUs"):
        fixed.connect()
    with open_cluster(flags(*on_a_gpu, "--autoscale")) as grows:
        assert grows.connect() == Workers(cpus=1, gpus=1, concurrent=8)


LOCAL_RUN = """
import argparse, os
from pipelines.cluster.connection import open_cluster
from pipelines.cluster.flags import add_ray_flags
parser = argparse.ArgumentParser()
add_ray_flags(parser)
with open_cluster(parser.parse_args([])) as cluster:
    cluster.connect()
    import ray
    home = ray.get(ray.remote(lambda: os.environ["HOME"]).remote())
print(home)
"""


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_a_local_ray_stays_on_loopback_and_out_of_the_users_home(tmp_path):
    home, trace = tmp_path / "home", tmp_path / "trace"
    home.mkdir()
    environment = {k: v for k, v in os.environ.items() if not k.startswith("RAY_")}
    strace = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect,bind,sendto", "-o", trace]
    done = subprocess.run(
        [*strace, sys.executable, "-c", LOCAL_RUN],
        cwd=Path(__file__).parents[3],
        env=environment | {"HOME": str(home)},
        capture_output=True,
        text=True,
    )
    if "ptrace" in done.stderr.lower():
        pytest.skip("tracing is not permitted here")
    assert done.stdout.strip() == str(home), done.stderr
    calls = [line for line in trace.read_text().splitlines() if "sa_family=AF_INET" in line]
    assert calls and all('127.0.0.1"' in call or '"::1"' in call for call in calls)
    assert not list(home.iterdir())
