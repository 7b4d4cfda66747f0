"""The two commands on one run, which is interrupted and resumed, against a real MLflow store."""

import io
import logging
import shutil
from contextlib import redirect_stdout
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from cpjdot.data.load import load_task
from cpjdot.errors import InputError
from cpjdot.files.storage import read_json
from cpjdot.files.tensors import read_tensors
from cpjdot.settings.loading import load_settings
from pipelines import evaluate, train
from pipelines.command.folder_lock import LOCK, locked
from pipelines.runs.folder import STARTED
from pipelines.runs.perform import perform_run
from tests.pipelines.tracking.stored import client_of, curve, runs_in
from tests.synthetic import blob_task

CHANGES = ("method.name=st", "train.steps=20", "train.reports=2", "eval.repeats=30")


class InterruptAtFirstReport(logging.Handler):
    def emit(self, record):
        if record.getMessage().startswith("Step"):
            raise KeyboardInterrupt


@pytest.fixture(scope="module")
def run(tmp_path_factory, empty_database):
    root, task = tmp_path_factory.mktemp("commands"), blob_task(rows=300, spread=0.6)
    for name, samples in {"source": task.source, "target": task.heldout}.items():
        table = pd.DataFrame(samples.features).add_prefix("x")
        table.assign(label=np.array(task.classes)[samples.labels]).to_parquet(
            root / f"{name}.parquet"
        )
    folder, uri = root / "run", f"sqlite:///{shutil.copy(empty_database, root)}"
    flags = [f"--{name}={root / name}.parquet" for name in ("source", "target")]
    flags += [f"--out={folder}", f"--tracking-uri={uri}", *(f"--set={text}" for text in CHANGES)]

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(train, "logger", logging.Logger("interrupting"))
        train.logger.addHandler(InterruptAtFirstReport())
        train.main(flags)
    checkpointed = read_tensors(folder / train.CHECKPOINT)[1]["history"]
    with redirect_stdout(io.StringIO()) as printed:
        train.main(flags)
    return SimpleNamespace(
        folder=folder, uri=uri, flags=flags, printed=printed.getvalue(), checkpointed=checkpointed
    )


def test_a_resumed_run_equals_an_uninterrupted_one(run):
    settings = load_settings(run.folder / "settings.yaml")
    expected = perform_run(settings, load_task(settings)).outputs.heldout
    stored = pd.read_parquet(run.folder / "predictions.parquet").filter(like="logit_")
    np.testing.assert_array_equal(stored, expected)
    # The first record keeps its clock reading, so those steps were not trained again.
    assert read_json(run.folder / "history.json")["history"][:1] == run.checkpointed


def test_terminal_summary_and_mlflow_agree(run):
    summary, tracked = read_json(run.folder / "summary.json"), runs_in(run.uri)["run"]
    size, coverage = summary["set_size"]["mean"], summary["coverage"]["mean"]
    for text in ("Method: st", "randomised APS", f"{size:.2f} ±", f"{coverage:.1%} ±"):
        assert text in run.printed
    assert f"mlflow ui --backend-store-uri {run.uri}" in run.printed
    assert (tracked.info.status, tracked.data.params["method.name"]) == ("FINISHED", "st")
    assert (tracked.data.metrics["set_size"], tracked.data.metrics["coverage"]) == (size, coverage)
    assert [step for step, _ in curve(run.uri, tracked, "loss/source")] == [10, 20]
    artifacts = {item.path for item in client_of(run.uri).list_artifacts(tracked.info.run_id)}
    assert artifacts >= {"report.html", "plots", "splits.parquet", "summary.json"}


def test_evaluation_changes_only_the_given_settings_and_leaves_the_run_alone(run, tmp_path):
    before = {path: path.read_bytes() for path in run.folder.rglob("*") if path.is_file()}
    flags = ["--set=eval.score=raps", "--set=eval.alpha=0.2,0.05", f"--tracking-uri={run.uri}"]
    evaluate.main([str(run.folder), f"--out={tmp_path / 'raps'}", *flags])
    summary = read_json(tmp_path / "raps/summary.json")
    assert (summary["score"], summary["alpha"], summary["repeats"]) == ("raps", 0.2, 30)
    splits = pd.read_parquet(tmp_path / "raps/splits.parquet")
    assert splits["alpha"].value_counts().to_dict() == {0.2: 30, 0.05: 30}
    tracked = runs_in(run.uri)["raps"].data.metrics
    assert tracked["alpha_0.05/set_size"] == summary["extra_levels"][0]["set_size"]["mean"]
    written = {path.name for path in (tmp_path / "raps").iterdir()}
    assert written <= {*evaluate.OUTPUTS, LOCK, "tracking"}
    assert before == {path: path.read_bytes() for path in before}


@pytest.mark.parametrize(
    ("change", "message"),
    [("seed=1", "seed was 0 and is now 1"), ("eval.alpha=0.2", r"python -m pipelines\.evaluate")],
)
def test_training_refuses_the_folder_of_other_settings(run, change, message):
    with pytest.raises(InputError, match=message):
        train.main([*run.flags, f"--set={change}"])


def test_training_refuses_the_folder_of_other_data(run):
    other = run.folder.parent / "source.parquet"
    with pytest.raises(InputError, match="changed data"):
        train.main([*(f for f in run.flags if not f.startswith("--target")), f"--target={other}"])
    assert runs_in(run.uri)["run"].info.status == "FINISHED"


def test_training_refuses_a_busy_folder_and_that_of_another_job(run, tmp_path):
    with locked(tmp_path), pytest.raises(InputError, match="Another job is running"):
        train.main([*run.flags, f"--out={tmp_path}"])
    (tmp_path / "summary.json").write_text("{}")
    with pytest.raises(InputError, match="another job"):
        train.main([*run.flags, f"--out={tmp_path}"])


def test_training_overwrites_no_file_of_the_user(run, tmp_path):
    # Tracking only adds to its folder.
    written = {path.name for path in run.folder.iterdir()} - {LOCK, "tracking"}
    assert written >= {"classes.csv", "history.json", "plots", STARTED}
    for name in written:
        (mine := tmp_path / name).write_text("mine")
        with pytest.raises(InputError, match=f"holds {name} of another job"):
            train.main([*run.flags, f"--out={tmp_path}"])
        assert list(tmp_path.iterdir()) == [mine]
        mine.unlink()


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--out={run}", "already holds results"),
        ("--set=train.steps=5", "cannot change predictions"),
        ("--set=eval.scor=hps", r"Did you mean eval\.score"),
        ("--set=eval.temperature=hot", "use auto, fit or a number"),
        ("--set=eval.calibration=class_group", r"data\.class_groups"),
        ("missing.csv", "does not exist"),
    ],
)
def test_a_refused_evaluation_leaves_nothing_behind(run, tmp_path, flag, message):
    flags = [f"--out={tmp_path / 'out'}", f"--tracking-uri={run.uri}", str(run.folder)]
    with pytest.raises(InputError, match=message):
        evaluate.main([*flags, flag.format(run=run.folder)])
    assert not list(tmp_path.iterdir())
