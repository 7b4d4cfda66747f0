import json
import os
import shlex
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cpjdot.data.domain import Domain, texts
from cpjdot.data.inputs import read_samples
from cpjdot.errors import InputError
from cpjdot.predictor import Predictor
from pipelines.audit import main
from pipelines.recalibrate import main as recalibrate
from pipelines.results.audit import audit_model
from tests.deployed import deploy, table_settings
from tests.pipelines.tracking.stored import runs_in
from tests.release.conftest import stored, unpacked  # noqa: F401
from tests.synthetic import blob_task


@pytest.fixture(scope="module")
def task():
    return blob_task(rows=400)


@pytest.fixture(scope="module")
def predictor(task):
    return deploy(table_settings(eval__score="hps"), task)


@pytest.fixture(scope="module")
def fresh(task):
    """Exchangeable with the held-out rows, and of no use to S+T."""
    part = task.validation
    return Domain(
        "new", part.ids, texts(task.classes[at] for at in part.labels), features=part.features
    )


def unlabelled(samples):
    return replace(samples, labels=texts([None] * len(samples)))


def alarms(predictor, samples, **options):
    summary = audit_model(predictor, samples, **options).summary
    return summary["verdict"], {name: test["alarm"] for name, test in summary["tests"].items()}


def test_each_kind_of_change_gets_its_verdict(predictor, fresh):
    assert alarms(predictor, fresh) == ("quiet", {"coverage": False, "drift": False})
    assert alarms(predictor, unlabelled(fresh)) == ("quiet", {"empty_sets": False, "drift": False})
    relabelled = replace(fresh, labels=np.roll(fresh.labels, 1))
    assert alarms(predictor, relabelled) == ("broken", {"coverage": True, "drift": False})
    assert alarms(predictor, unlabelled(fresh.take(fresh.labels == "class 1")))[0] == "drifted"


def test_copies_within_a_group_count_once(predictor, fresh):
    copies = fresh.take(np.repeat(np.arange(30), 40))
    assert alarms(predictor, copies)[0] != "quiet"
    labels = np.where(np.arange(1200) % 40 == 7, copies.labels, None)
    summary = audit_model(predictor, replace(copies, groups=copies.ids, labels=labels)).summary
    assert (summary["verdict"], summary["rows"], summary["coverage"]["rows"]) == ("quiet", 30, 30)


def test_a_new_class_counts_as_missed_and_a_placeholder_as_no_label(predictor, fresh):
    labels = fresh.labels.copy()
    labels[:100], labels[100:150] = "novel", "N/A"
    summary = audit_model(predictor, replace(fresh, labels=labels)).summary
    sets = predictor.predict(fresh).sets
    hits = sum(label in names for label, names in zip(labels, sets, strict=True))
    assert summary["coverage"]["mean"] == hits / 350
    assert sum(row["rows"] for row in summary["by_class"]) == 250
    assert summary["verdict"] == "broken"
    with pytest.raises(InputError, match="none of the model's classes"):
        audit_model(predictor, replace(fresh, labels=texts(["novel"] * 400)))


@pytest.mark.usefixtures("stored")
def test_a_released_model_tests_drift_only_against_a_reference():

    predictor, target = Predictor.load("run"), unlabelled(read_samples("target.csv"))
    summary = audit_model(predictor, target).summary
    assert list(summary["tests"]) == ["empty_sets"]
    assert "drift was not tested" in " ".join(summary["notices"])
    moved = replace(target, features=target.features + 2)
    assert alarms(predictor, moved, reference=target)[0] == "drifted"


def test_the_command_reports_logs_and_exits_with_its_verdict(stored, capsys):  # noqa: F811

    paths = sorted(stored.glob("photos/field/*/*.png"))
    pd.DataFrame({"path": paths, "label": "red"}).to_csv("wrong.csv", index=False)
    flags = ["--trust", "own_backbone:tiny", "--set", "eval.pictures=2", "--alpha", "0.2"]
    assert main(["frozen", "wrong.csv", *flags, "--reference", "photos/field", "--out", "a"]) == 3
    summary = json.loads((stored / "a/audit.json").read_text())
    assert (summary["alpha"], summary["tests"]["drift"]["alarm"]) == (0.2, False)
    assert "data:image/jpeg" in (stored / "a/report.html").read_text()
    logged = runs_in(os.environ["MLFLOW_TRACKING_URI"])["a"].data
    assert (logged.tags["verdict"], logged.metrics["coverage"]) == (
        "broken",
        summary["coverage"]["mean"],
    )

    [advice] = [line for line in capsys.readouterr().out.splitlines() if line[:4] == "    "]
    recalibrate(shlex.split(advice)[3:])
    assert len(Predictor.load("recalibrated").calibration_labels) == len(paths)
    with pytest.raises(InputError, match="already holds results"):
        main(["frozen", "wrong.csv", "--out", "a"])
