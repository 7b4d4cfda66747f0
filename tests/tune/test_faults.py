"""Faulty GPUs: the rule on made-up messages, and whole jobs on a real Ray with logical GPUs."""

import json
import logging
from functools import partial

import pandas as pd
import pytest
import torch

from cpjdot.settings import Settings
from pipelines.cluster.connection import Workers, open_cluster
from pipelines.cluster.head import local_head
from tests.pipelines.cluster.test_connection import flags
from tests.synthetic import blob_task
from tests.tune.harness import assert_records_agree, write_inputs
from tests.tune.simulated_gpus import TOO_WIDE, on_a_faulty_host
from tune import scheduler
from tune.faults import Faults
from tune.jobs import Failure, Job, SweepError
from tune.search import main
from tune.worker import Message, Order, train_trial


def job(name, outcomes=None):
    ended = None if outcomes is None else outcomes.append
    return Job(name, train_trial, Settings(), blob_task(), on_result=ended, on_failure=ended)


def on(gpu, blame=None):
    return Message({"gpus": str(gpu)}, failure=blame and Failure("CUDA error"), blame=blame)


def test_an_error_that_follows_a_job_to_working_gpus_is_the_jobs():
    faults, large, small = Faults(lambda: 8), job("large"), job("small")
    assert not any(faults.sets_aside("fine", small, on(gpu)) for gpu in (0, 1))
    assert not faults.sets_aside("diverged", small, on(2, "job"))
    assert faults.sets_aside("other", small, on(7, "either"))
    assert faults.sets_aside("unproven", large, on(5, "either"))
    assert faults.sets_aside("first", large, on(0, "either"))
    assert faults.sets_aside("shares the first", large, on(0, "either"))
    assert not faults.sets_aside("second", large, on(1, "either"))
    assert faults.take_cleared() == ["unproven", "first", "shares the first"]


@pytest.fixture(scope="module")
def two_gpus():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", "1")
        patch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
        with local_head(num_cpus=4, num_gpus=2) as head:
            yield head.address()


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.INFO)
    return caplog


def test_a_sweep_spends_its_whole_budget_beside_a_gpu_that_always_fails(
    two_gpus, tmp_path, store, monkeypatch, said
):
    def order(work, *others):
        return Order(partial(on_a_faulty_host, tmp_path / "seen", work), *others)

    monkeypatch.setattr(scheduler, "Order", order)
    out, widths = tmp_path / "sweep", {"model.hidden": {"choices": [15, 16, TOO_WIDE, 18]}}
    command = [*write_inputs(tmp_path, parameters=widths, spread=0.2), f"--out={out}", "--trials=5"]
    command += [f"--tracking-uri={store.uri}", f"--address={two_gpus}"]
    command += ["--set=model.hidden=1", "--seeds=1", "--cpus-per-trial=2", "--gpus-per-trial=1"]
    assert main([*command, "--no-prune"]) == 0

    summary = assert_records_agree(out, store.uri)
    assert summary["trials"] == {"COMPLETE": 4, "FAIL": 1}
    # One hidden unit is so poor a start that tuning clearly gains.
    assert summary["gain"]["beyond_noise"] and summary["winner"]["trial"] > 0
    table = pd.read_parquet(out / "trials.parquet")
    assert list(table[table.state == "FAIL"]["model.hidden"]) == [TOO_WIDE]
    assert set(table[table.state == "COMPLETE"].gpus) == {"0"}
    seen = [tuple(json.loads(line)) for line in (tmp_path / "seen").read_text().splitlines()]
    # Two processes did it all, each on its own GPU and with the threads that were asked for.
    assert sorted(entry[1:] for entry in set(seen)) == [(0, "0", 2), (1, "1", 2)]
    assert said.text.count("Triton found no compiler") == 1
    assert "its worker is set aside: GPU 1 of" in said.text


def test_gpus_that_torch_cannot_use_are_named_and_cost_no_job(two_gpus, said, monkeypatch):
    if torch.cuda.is_available():
        pytest.skip("these GPUs may be real")
    outcomes = []
    with open_cluster(flags("--address", two_gpus)) as cluster:
        assert cluster.connect(images=True) == Workers(cpus=1, gpus=0, concurrent=4)
        assert "Torch cannot use GPU 0, 1 of node" in said.text
        # As if the GPUs had worked when they were probed.
        cluster.workers = Workers(cpus=1, gpus=1, concurrent=1, expects_cuda=True)
        monkeypatch.setattr(scheduler, "SET_ASIDE", scheduler.STOP)  # as if Ray had dropped NOOP
        with pytest.raises(SweepError, match="No GPU is left"):
            scheduler.run_jobs(iter([job("kept", outcomes)]), lambda: cluster)
    assert not outcomes
    assert said.text.count("cannot keep a faulty GPU out of use") == 1
