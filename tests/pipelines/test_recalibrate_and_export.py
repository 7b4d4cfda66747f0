import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cpjdot import InputError, Predictor
from cpjdot.data.splitting.draws import Draw, write_draw
from pipelines import predict
from pipelines.export import main as export
from pipelines.recalibrate import main as recalibrate
from tests.deployed import deploy, table_settings
from tests.synthetic import blob_task

TASK = blob_task(rows=300, spread=0.5)
NAMES = np.array(TASK.classes)


@pytest.fixture(scope="module")
def predictor():
    return deploy(table_settings(eval__score="hps"), TASK)


@pytest.fixture(autouse=True)
def table(predictor, tmp_path, monkeypatch):
    """The model in `run`, and new labelled samples in `new.parquet`."""
    monkeypatch.chdir(tmp_path)
    predictor.save("run/model")
    new = TASK.heldout.take(slice(100))
    columns = {"id": new.ids, "label": NAMES[new.labels], "features": list(new.features + 1e-3)}
    pd.DataFrame(columns).to_parquet("new.parquet")
    return pd.DataFrame(columns)


def test_new_labels_replace_or_join_the_earlier_ones(predictor, capsys):
    recalibrate(["run", "new.parquet", "--out", "replaced"])
    assert "100 new labels, in place of the earlier 300" in capsys.readouterr().out
    expected = predictor.recalibrate("new.parquet").head.scores
    assert np.array_equal(Predictor.load("replaced").head.scores, expected)
    recalibrate(["run", "new.parquet", "--add", "--protect", "class 1:99.5%", "--out", "added"])
    printed, added = capsys.readouterr().out, Predictor.load("added")
    assert "100 new labels, beside the earlier 300" in printed
    assert f"Until you add {199 - (added.calibration_labels == 1).sum()} more" in printed
    assert np.array_equal(added.head.scores, np.append(predictor.head.scores, expected))


def test_labels_may_come_in_a_sheet(table):
    table.drop(columns="label").to_parquet("unlabelled.parquet")
    table[["id", "label"]][:40].to_csv("labels.csv", index=False)
    recalibrate(["run", "unlabelled.parquet", "--labels", "labels.csv", "--out", "again"])
    assert (
        NAMES[Predictor.load("again").calibration_labels].tolist() == table["label"][:40].tolist()
    )


def test_predicting_names_a_class_that_falls_short_and_its_remedy_works(
    predictor, table, monkeypatch, capsys
):
    features, names = TASK.heldout.features, NAMES[TASK.heldout.labels]
    others = np.flatnonzero(names != "class 2")
    names[others[predictor.predict(features[others]).probabilities[:, 2].argsort()[:9]]] = "class 2"
    predictor.recalibrate(features[others], names[others]).save("hard")

    def summary(*arguments):
        capsys.readouterr()
        monkeypatch.setattr(
            sys, "argv", ["predict", *arguments, "new.parquet", "--out=sets.csv", "--alpha=0.3"]
        )
        predict.main()
        return capsys.readouterr().out

    printed = summary("hard")
    assert "clearly covered less often: class 2 0% (0 of 9)" in printed
    recalibrate(shlex.split(printed.splitlines()[-1])[3:])
    printed = summary("hard-protected")
    assert "clearly covered less often: class 2" not in printed
    ruled_out = (~Predictor.load("hard-protected").predict(table, 0.3).mask[:, 2]).sum()
    assert f"The protected class 2 is ruled out for {ruled_out} of them" in printed
    assert summary("--protect=class 2", "hard").splitlines()[:4] == printed.splitlines()[:4]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run --out new", "nothing to calibrate on"),
        ("run new.parquet --out run/model", "not empty"),
        ("run new.parquet --out new --set eval.score=aps", "was fixed"),
        ("run --out new --protect melanoma", "no class or class group has that name"),
    ],
)
def test_mistakes_are_refused_and_write_nothing(arguments, words):
    with pytest.raises(InputError, match=words):
        recalibrate(arguments.split())
    assert not Path("new").exists()


def test_an_export_keeps_its_protection_and_reads_no_paths(predictor, table, capsys):
    import mlflow

    protected = predictor.protecting("class 1:97%")
    protected.save("protected")
    export(["protected", "--out", "served"])
    assert f"mlflow models serve -m {Path('served').resolve()} " in capsys.readouterr().out
    model = mlflow.pyfunc.load_model("served")
    sets = model.predict(table)["set"].tolist()
    assert sets == protected.predict(table).sets != predictor.predict(table).sets
    with pytest.raises(InputError):
        model.predict("new.parquet")
    assert model.model_config == {"read_paths": False}


def test_a_recorded_draw_decides_which_new_labels_calibrate(table, caplog, capsys):
    table.drop(columns="label").to_parquet("unlabelled.parquet")
    sheet = table[["id", "label"]][:60].copy()
    sheet.loc[3, "label"] = "?"
    sheet.to_csv("labels.csv", index=False)
    write_draw(Path("labels.draw"), Draw(0, tuple(sheet.id[:40])))
    extra = (sheet.label[40:] == "class 1").sum()
    cases = {"drawn": [], "protected": ["--protect=class 1"], "random": ["--random-labels"]}
    for (out, flags), count in zip(cases.items(), (39, 39 + extra, 59), strict=True):
        recalibrate(["run", "unlabelled.parquet", "--labels=labels.csv", "--out", out, *flags])
        assert len(Predictor.load(out).calibration_labels) == count
        assert "drew 1 warning" in capsys.readouterr().out
    assert extra and "1 of the 40 drawn samples" in caplog.text
