"""The same awkward tables give the same answer as files, frames, records and requests."""

import io
import json
import logging
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cpjdot import InputError, Predictor, SetClassifier
from cpjdot.data.load import load_task
from cpjdot.predictor_pyfunc import PyfuncPredictor
from cpjdot.settings.data import DataSettings
from cpjdot.settings.loading import load_settings
from pipelines.results.audit import audit_model
from pipelines.runs.deployed import read_new_samples
from pipelines.runs.perform import perform_run, write_run

# The target calls a class by another name, and has one that is of no use.
READING = {
    "data.categorical": ["postcode"],
    "data.target_class_map": {"vulpes": "fox", "blur": None},
}


def table(seed, names, rows=120):
    """Two rows for each patient, codes that look like numbers, and a `?` among numbers."""
    generator = np.random.default_rng(seed)
    index = np.repeat(generator.integers(3, size=rows // 2), 2)
    values = (generator.normal(size=(rows, 2)) + 1.5 * np.eye(3)[index, :2]).round(3)
    usual = generator.random(rows) < 0.8
    return pd.DataFrame(
        {
            "id": [f"s{seed}-{row:03}" for row in range(rows)],
            "Patient ID": 1000 * seed + np.arange(rows) // 2,
            "dose": np.where(np.arange(rows) % 17 == 5, "?", values[:, 0].astype(str)),
            "size": values[:, 1],
            "postcode": np.array(["01001", "02002", "03003"])[(index + ~usual) % 3],
            "label": np.array(names, object)[index],
        }
    )


def target_table(seed):
    frame = table(seed, ["CAT", "dog", "vulpes"])
    frame.loc[80:, "label"] = ["?", "?", "NA", "NA", "unlabeled", "unlabeled", "blur", "blur"] * 5
    return frame


def doors(frame, folder):
    """The table as it reaches a model in each way. Some readers turn 01001 into 1001."""
    frame.to_csv(file := folder / "new.csv", index=False)
    frame.to_excel(folder / "new.xlsx", index=False)
    parsed = pd.read_csv(file)
    return {
        "csv": file,
        "workbook": folder / "new.xlsx",
        "pandas": parsed,
        "pandas, reversed": parsed.iloc[:, ::-1],
        "pandas, as text": pd.read_csv(file, dtype=str, keep_default_na=False),
        "polars": pl.read_csv(file),
        "json request": json.loads(parsed.to_json(orient="records")),
        "csv request": io.StringIO(file.read_text()),
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("doors")
    table(1, ["cat", "dog", "fox"]).to_csv(folder / "source.csv", index=False)
    target_table(2).to_csv(folder / "target.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def model(folder):
    paths = {f"data.{name}": str(folder / f"{name}.csv") for name in ("source", "target")}
    settings = load_settings("auto", paths | READING)
    task = load_task(settings)
    write_run(folder / "run", perform_run(settings, task), task, report=False)
    return Predictor.load(folder / "run")


@pytest.mark.parametrize("library", [pd, pl])
def test_the_estimator_fits_the_model_that_the_command_fits(folder, model, library, tmp_path):
    frames = [library.read_csv(folder / f"{name}.csv") for name in ("source", "target")]
    both, new = library.concat(frames), target_table(3)
    features = both[[column for column in both.columns if column != "label"]]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimator = SetClassifier(settings=READING)
        estimator.fit(features, both["label"], np.repeat([1, -1], 120)).save(tmp_path)
    assert estimator.classes_.tolist() == ["cat", "dog", "fox"]
    assert len(estimator.predictor_.calibration_labels) == len(model.calibration_labels) == 40
    expected = model.predict(new)
    np.testing.assert_allclose(Predictor.load(tmp_path).predict(new).p_values, expected.p_values)
    assert (estimator.predict_set(new[["postcode", "size", "dose"]]) == expected.mask).all()


def test_every_door_gives_the_same_sets_ids_and_warnings(model, tmp_path, caplog):
    new = target_table(3)
    new.loc[0, "postcode"], new.loc[1, "size"] = "09009", np.nan
    expected = model.predict(new).to_frame()
    assert expected["id"].tolist() == new["id"].tolist() and expected["set_size"].mean() < 2
    for door, inputs in doors(new, tmp_path).items():
        caplog.clear()
        pd.testing.assert_frame_equal(PyfuncPredictor(model).predict(inputs), expected, obj=door)
        warned = [record.message for record in caplog.records if record.levelno == logging.WARNING]
        assert len(warned) == 2 and "size (1)" in warned[0] and "9009" in warned[1], door


def test_every_door_recalibrates_and_audits_on_the_same_rows(model, tmp_path):
    new = target_table(4)
    expected = ["cat", "dog", "fox"]
    firsts = new["label"][:80:2].str.lower().replace("vulpes", "fox")
    counts = [(firsts == name).sum() for name in expected]
    for door, inputs in doors(new, tmp_path).items():
        assert np.bincount(model.recalibrate(inputs).calibration_labels).tolist() == counts, door
    samples = read_new_samples(str(tmp_path / "new.csv"), model, DataSettings(), with_labels=True)
    summary = audit_model(model, samples).summary
    assert [row["rows"] for row in summary["by_class"]] == counts
    assert (summary["verdict"], summary["rows"]) == ("quiet", 55)


def test_recalibrating_without_the_patient_column_warns(model, caplog):
    new = target_table(4).drop(columns="Patient ID")
    assert len(model.recalibrate(new).calibration_labels) == 80
    told = "The input names no groups, but this model's samples were grouped by the column"
    assert f"{told} Patient ID" in caplog.text
    with pytest.raises(InputError, match="does not know: wolf"):
        model.recalibrate(new[:2], ["wolf", "vulpes"])


def test_an_empty_row_keeps_the_others_under_their_own_ids(model, tmp_path, caplog):
    text = "dose,size,postcode\n1,2,01001\n\n,,\n3,1,02002\n"
    (tmp_path / "new.csv").write_text(text)
    pd.read_csv(tmp_path / "new.csv").to_parquet(tmp_path / "new.parquet")
    pd.read_csv(tmp_path / "new.csv").to_excel(tmp_path / "new.xlsx", index=False)
    for file in tmp_path.iterdir():
        caplog.clear()
        from_file = model.predict(file)
        assert from_file.ids.tolist() == ["0", "2"] and "1 empty row" in caplog.text
    for inputs in (pd.read_csv(io.StringIO(text)), io.StringIO(text)):
        caplog.clear()
        in_memory = model.predict(inputs)
        assert in_memory.ids.tolist() == ["0", "1", "2"] and "no value at all" in caplog.text
        assert (in_memory.mask[[0, 2]] == from_file.mask).all()


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("names", [None, ["a", "b"]])
def test_a_gap_gets_the_median_although_training_had_none(names, tmp_path):
    values = np.random.default_rng(0).normal(size=(80, 2))
    features = values if names is None else pd.DataFrame(values, columns=names)
    estimator = SetClassifier().fit(features, values[:, 0] > 0, np.repeat([1, -1], 40))
    expected = estimator.predict_proba([[np.median(values[:40, 0]), 1]])
    with pytest.warns(UserWarning, match="the source's median"):
        np.testing.assert_allclose(estimator.predict_proba([[np.nan, 1]]), expected, atol=1e-6)
    (tmp_path / "new.csv").write_text("a,b\n,1\n2.5,2\n")
    if names:
        found = estimator.predictor_.predict(tmp_path / "new.csv").probabilities[:1]
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_model_without_names_warns_of_named_columns(caplog):
    values = np.random.default_rng(0).normal(size=(60, 2))
    predictor = SetClassifier().fit(values, values[:, 0] > 0).predictor_
    predictor.predict(pd.DataFrame(values[:3] + 1, columns=["f0", "f1"]))
    assert not caplog.text
    predictor.predict(pd.DataFrame(values[:3] + 1, columns=["f1", "f0"]))
    assert "taken in their order: f1, f0" in caplog.text
