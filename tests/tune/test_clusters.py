"""A real job on a real cluster of two nodes."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest

from cpjdot.errors import InputError
from pipelines.cluster.connection import PACKAGES
from tests.tune.harness import (
    CHECKOUT,
    PATIENCE,
    assert_records_agree,
    midway,
    stored_trials,
    wait_for,
    write_inputs,
)
from tests.tune.two_nodes import two_nodes
from tune.search import main


def test_a_submitted_job_places_trials_on_gpus_and_survives_a_lost_node(tmp_path, store):
    job = tmp_path / "job"
    # The job names its files relative to the copy that Ray makes of this folder.
    flags = [flag.replace(f"{job}/", "") for flag in write_inputs(job)]
    for package in (*PACKAGES, "configs"):
        shutil.copytree(CHECKOUT / package, job / package, ignore=shutil.ignore_patterns("*.pyc"))
    flags += ["--out=sweep", f"--tracking-uri={store.uri}", "--trials=4", "--seeds=1"]
    flags += ["--gpus-per-trial=0.5", "--set=train.steps=600"]

    with two_nodes() as cluster, (tmp_path / "log").open("w") as log:
        too_large = [*write_inputs(tmp_path), f"--address={cluster.address}"]
        too_large += ["--cpus-per-trial=2", "--gpus-per-trial=0"]
        with pytest.raises(InputError, match="only nodes with 1 CPUs and 1 GPUs"):
            main([*too_large, f"--out={tmp_path / 'unused'}", f"--tracking-uri={store.uri}"])

        out = cluster.home / "cpjdot-jobs" / "sweep"
        submit = [Path(sys.executable).with_name("ray"), "job", "submit", "--working-dir", job]
        command = [sys.executable, "-m", "tune.search", *flags]
        submitter = subprocess.Popen(
            [*submit, "--address", cluster.dashboard, "--", *command],
            env=os.environ | {"HOME": str(cluster.home)},
            stdout=log,
            stderr=log,
        )

        held_back = set()

        def held_on_second_node():
            """The first node waits too, or it could run every trial before the second starts."""
            for trial in midway(out):
                worker = trial.user_attrs["worker"]
                os.kill(worker["pid"], signal.SIGSTOP)
                if worker["node"] == cluster.second:
                    for pid in held_back:
                        os.kill(pid, signal.SIGCONT)
                    return trial
                held_back.add(worker["pid"])
            return None

        try:
            hit = wait_for(held_on_second_node, submitter)
            cluster.lose_second_node()
            with suppress(ProcessLookupError):
                os.kill(hit.user_attrs["worker"]["pid"], signal.SIGKILL)
            assert submitter.wait(PATIENCE) == 0, (tmp_path / "log").read_text()
        finally:
            submitter.kill()

        assert_records_agree(out, store.uri)
        trials, table = stored_trials(out), pd.read_parquet(out / "trials.parquet")
        assert list(table.state) == ["COMPLETE"] * 4
        assert list(table.gpus) == ["0"] * 4
        assert table.node[hit.number] != cluster.second
        # Reports include the seconds trained so far, which a second training would not repeat.
        assert trials[hit.number].user_attrs["report/1"] == hit.user_attrs["report/1"]
        for trial in trials:
            assert Path(trial.user_attrs["worker"]["code"]).is_relative_to(cluster.home)
        printed = (tmp_path / "log").read_text()
        assert f"Trial {hit.number} lost its worker" in printed and "(raylet)" not in printed
