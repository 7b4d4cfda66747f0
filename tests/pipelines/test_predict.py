import json
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest

from cpjdot.errors import InputError
from pipelines import predict
from tests.deployed import deploy, table_settings
from tests.photos import TINY, photo_settings, photo_task
from tests.synthetic import blob_task

TASK = replace(blob_task(), classes=("=1+1", 'a, "b"', "007", "naïve"))
FEATURES = TASK.validation.features
IDS = ["=A1", "-5", "0042", *TASK.validation.ids[3:]]


@pytest.fixture(scope="module")
def predictor():
    return deploy(table_settings(eval__alpha=0.5), TASK)


@pytest.fixture
def run(predictor, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    predictor.save("run/model")
    pd.DataFrame({"id": IDS, "features": list(FEATURES)}).to_parquet("new.parquet")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["predict", *arguments])
        predict.main()

    return run


def test_csv_shows_empty_sets_and_keeps_names_as_text(run, predictor):
    run("run", "new.parquet", "--out=sets.csv")
    table = pd.read_csv("sets.csv", dtype=str)
    assert table["set"].map(json.loads).tolist() == predictor.predict(FEATURES).sets
    assert set(table["set"][table["set_size"] == "0"]) == {"[]"}
    assert table["id"][:3].tolist() == ["'=A1", "-5", "0042"]
    assert set(table["top_class"]) == {"'=1+1", 'a, "b"', "007", "naïve"}


@pytest.mark.parametrize(
    ("flag", "options"),
    [
        ("--alpha=0.03", {"alpha": 0.03}),
        ("--set=eval.alpha=3e-2", {"alpha": 0.03}),
        ("--set=eval.confidence=0.99", {"confidence": 0.99}),
        ("--set=eval.never_empty=true", {"never_empty": True}),
    ],
)
def test_flags_change_the_sets(run, predictor, flag, options):
    run("run", "new.parquet", "--out=sets.parquet")
    run("run/model", "new.parquet", "--out=sets.parquet", flag)
    table = pd.read_parquet("sets.parquet")
    assert table["id"].tolist() == IDS
    expected = predictor.predict(FEATURES, **options).sets
    assert table["set"].map(list).tolist() == expected != predictor.predict(FEATURES).sets


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "narrow.parquet"], r"narrow\.parquet has 5 features per sample.*takes 12"),
        (["nowhere", "new.parquet"], "nowhere is not a folder"),
        (["run", "new.parquet", "--alpha=1"], r"eval\.alpha cannot be 1"),
        (["run", "new.parquet", "--set=eval.score=hps"], r"eval\.score was fixed"),
        (["run", "new.parquet", "--out=sets.txt"], r"\.csv or \.parquet"),
        (["run", "new.parquet", "--out=new.parquet"], "did not write it"),
    ],
)
def test_mistakes_are_explained(run, arguments, message):
    pd.DataFrame({"features": list(FEATURES[:, :5])}).to_parquet("narrow.parquet")
    with pytest.raises(InputError, match=message):
        run(*arguments)


def test_a_photo_gets_its_set_once_the_backbone_is_trusted(run, tmp_path, capsys):
    predictor = deploy(photo_settings(), photo_task(tmp_path))
    predictor.save("photos")
    with pytest.raises(InputError, match=f"--trust {TINY}"):
        run("photos", "pool/red/000.png")
    run("photos", "pool/red/000.png", "--trust", TINY)
    sample, names = capsys.readouterr().out.split("\t")
    assert sample.endswith("000.png")
    assert [json.loads(names)] == predictor.predict("pool/red/000.png").sets


@pytest.mark.parametrize(("module", "inputs"), [("predict", ["a", "b"]), ("embed", ["a"])])
def test_a_mistyped_setting_exits_with_2_before_heavy_imports(module, inputs):
    command = [sys.executable, "-Ximporttime", "-m", f"pipelines.{module}", *inputs]
    result = subprocess.run([*command, "--set=eval.alpah=0.1"], capture_output=True, text=True)
    assert result.returncode == 2
    assert "Did you mean eval.alpha?" in result.stderr
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert not imported & {"torch", "pandas", "pyarrow"}
