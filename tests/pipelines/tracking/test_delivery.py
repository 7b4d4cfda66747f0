"""Journals delivered to a real SQLite store, in this process."""

import itertools
import math
from contextlib import suppress

import pytest

from pipelines.tracking.journal import Journal
from pipelines.tracking.run import Run, valid_name
from tests.pipelines.tracking.stored import client_of, curve, runs_in, statuses


def start(journal, key, parent=None):
    journal.append(key, name=key, parent=parent, status="RUNNING")
    return Run(journal, key, {})


def connect(folder, store):
    from pipelines.tracking.delivery import Delivery

    return Delivery(Journal(folder), store)


def deliver(folder, store):
    connect(folder, store).catch_up(on_progress=lambda: None)


def test_awkward_names_and_values_cost_no_other_value(store, tmp_path):
    names = ["acc@1", "acc#1", "a[0]", "a/", "/a", "../a", "..a", "a//b", "", "x" * 300, "λ ok/1"]
    run = start(Journal(tmp_path), "it's `a` 100% run")
    run.log_metrics({name: index for index, name in enumerate(names)})
    run.log_metrics({"none": None, "nan": math.nan, "infinite": math.inf})
    run.log_params({"long": "é" * 9000, "list": [1, "a"], "url": "s3://ann:hunter2@bucket/a"})
    deliver(tmp_path, store)
    deliver(tmp_path, store)
    (stored,) = runs_in(store.uri).values()
    assert stored.data.metrics == {valid_name(name): index for index, name in enumerate(names)}
    assert len(stored.data.metrics) == len(names)
    assert stored.data.metrics["λ ok/1"] == 10
    assert stored.data.params == {"long": "é" * 5000, "list": '[1, "a"]', "url": "s3://bucket/a"}


def test_a_resumed_job_repeats_no_point_and_changes_no_parameter(store, tmp_path):
    run = start(Journal(tmp_path), "run")
    run.log_params({"trials": 1})
    run.log_metrics({"loss": 3.0}, step=1)
    run.log_metrics({"best": 9.0})
    deliver(tmp_path, store)
    resumed = Run(Journal(tmp_path), "run", {})
    resumed.log_params({"trials": 2})
    resumed.log_metrics({"loss": 3.5}, step=1)
    resumed.log_metrics({"loss": 2.0}, step=2)
    resumed.log_metrics({"best": 7.0})
    deliver(tmp_path, store)
    stored = runs_in(store.uri)["run"]
    assert curve(store.uri, stored, "loss") == [(1, 3.0), (2, 2.0)]
    assert stored.data.metrics["best"] == 7.0
    assert (stored.data.params["trials"], stored.data.tags["trials"]) == ("1", "2")


class CutOff:
    """A real client whose process dies just after its n-th call has taken effect."""

    def __init__(self, client, calls):
        self.client, self.calls = client, calls

    def __getattr__(self, name):
        def call(*args, **kwargs):
            result = getattr(self.client, name)(*args, **kwargs)
            self.calls -= 1
            if self.calls == 0:
                raise SystemExit
            return result

        return call


def test_delivery_may_be_cut_off_after_any_call(store, tmp_path):
    (tmp_path / "note.txt").write_text("kept")
    for calls in itertools.count(1):
        folder = tmp_path / str(calls)
        journal = Journal(folder)
        parent = start(journal, f"parent {calls}")
        child = start(journal, f"child {calls}", parent.key)
        child.log_params({"a": 1})
        child.log_metrics({"loss": 1.5}, step=1)
        child.log_artifact(tmp_path / "note.txt", "texts/renamed.txt")
        child.finish("FAILED")
        parent.finish()
        delivery = connect(folder, store)
        delivery.client = CutOff(delivery.client, calls)
        try:
            delivery.catch_up(on_progress=lambda: None)
            break
        except SystemExit:
            deliver(folder, store)
        runs = runs_in(store.uri)
        above, below = runs[parent.key], runs[child.key]
        assert (above.info.status, below.info.status) == ("FINISHED", "FAILED")
        assert below.data.tags["mlflow.parentRunId"] == above.info.run_id
        assert curve(store.uri, below, "loss") == [(1, 1.5)]
        artifacts = client_of(store.uri).list_artifacts(below.info.run_id, "texts")
        assert [artifact.path for artifact in artifacts] == ["texts/renamed.txt"]
    assert calls > 8


def test_a_line_cut_short_loses_only_itself(store, tmp_path):
    journal = Journal(tmp_path)
    start(journal, "run").log_metrics({"loss": 1.0}, step=1)
    with journal.path.open("a") as file:
        file.write('{"run": "run", "metr')
    Journal(tmp_path).kill_open_runs()
    deliver(tmp_path, store)
    assert statuses(store.uri) == {"run": "KILLED"}
    assert runs_in(store.uri)["run"].data.metrics == {"loss": 1.0}


def test_what_the_user_deleted_stays_deleted(store, tmp_path):
    journal, client = Journal(tmp_path), client_of(store.uri)
    unwanted, wanted = start(journal, "unwanted"), start(journal, "wanted")
    deliver(tmp_path, store)
    client.delete_run(runs_in(store.uri)["unwanted"].info.run_id)
    unwanted.finish()
    wanted.finish()
    deliver(tmp_path, store)
    assert statuses(store.uri) == {"wanted": "FINISHED"}

    client.delete_experiment(client.get_experiment_by_name("cpjdot").experiment_id)
    start(Journal(tmp_path / "next"), "next")
    deliver(tmp_path / "next", store)
    assert list(runs_in(store.uri, "cpjdot-2")) == ["next"]
    assert client.get_experiment_by_name("cpjdot").lifecycle_stage == "deleted"


def test_one_undeliverable_run_does_not_hold_up_the_rest(store, tmp_path):
    journal = Journal(tmp_path)
    start(journal, "first")
    journal.append("first", artifact={"name": "gone.txt", "file": "files/gone.txt"})
    start(journal, "second").finish()
    with pytest.raises(FileNotFoundError):
        deliver(tmp_path, store)
    assert statuses(store.uri)["second"] == "FINISHED"


def test_a_model_is_logged_once_however_often_it_is_cut_off_or_sent_again(store, tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/weights").write_text("first")
    client = client_of(store.uri)

    def logged(run):
        models = client.search_logged_models([run.info.experiment_id])
        return [model for model in models if model.source_run_id == run.info.run_id]

    for calls in range(3, 11):
        folder = tmp_path / str(calls)
        run = start(Journal(folder), f"sweep {calls}")
        run.log_model(tmp_path / "model")
        delivery = connect(folder, store)
        delivery.client = CutOff(delivery.client, calls)
        with suppress(SystemExit):
            delivery.catch_up(on_progress=lambda: None)
        run.log_model(tmp_path / "model")
        deliver(folder, store)
        stored = client.get_run(runs_in(store.uri)[run.key].info.run_id)
        [model], [output] = logged(stored), stored.outputs.model_outputs
        assert (model.status, model.model_id) == ("READY", output.model_id)
        assert [file.path for file in client.list_logged_model_artifacts(model.model_id)] == [
            "weights"
        ]

    (tmp_path / "model/more").write_text("a new winner")
    run.log_model(tmp_path / "model")
    deliver(folder, store)
    assert len(logged(stored)) == 2
