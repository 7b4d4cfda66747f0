import numpy as np
import pandas as pd
import pytest

from cpjdot.data.inputs import read_samples
from cpjdot.data.load import load_task
from cpjdot.errors import InputError
from cpjdot.predictor import Predictor
from cpjdot.predictor.inputs import as_samples
from tests.deployed import deploy, table_settings


def patients(seed, rows=120):
    generator = np.random.default_rng(seed)
    dose = np.where(generator.random(rows) < 0.2, np.nan, generator.random(rows).round(4))
    return pd.DataFrame(
        {
            "id": [f"{seed}{row:03d}" for row in range(rows)],
            "ward": np.arange(rows) // 3 + 100 * seed,
            "outcome": generator.choice(["ill", "well"], rows),
            "colour": generator.choice(np.array(["red", "blue", None]), rows),
            "dose": dose,
            "size": generator.random(rows).round(4),
        }
    )


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    for seed, name in enumerate(("source", "target")):
        patients(seed).to_csv(folder / f"{name}.csv", index=False)
    paths = {f"data__{name}": str(folder / f"{name}.csv") for name in ("source", "target")}
    settings = table_settings(data__label_column="outcome", data__group_by="ward", **paths)
    task = load_task(settings)
    deploy(settings, task).save(folder / "model")
    return Predictor.load(folder / "model"), task, folder / "target.csv"


def test_a_stored_model_codes_every_form_of_input_as_in_training(trained):
    predictor, task, file = trained
    frame = patients(1)
    rows = [int(name) - 1000 for name in task.heldout.ids]
    expected = predictor.predict(task.heldout.features).probabilities
    records = frame.astype(object).where(frame.notna(), None).to_dict("records")
    for given in (file, frame, frame.iloc[:, ::-1], records, read_samples(file)):
        assert np.array_equal(predictor.predict(given).probabilities[rows], expected)
    assert np.array_equal(predictor.predict(records[rows[0]]).probabilities, expected[:1])


def test_new_categories_get_sets_and_missing_columns_a_message(trained, tmp_path):
    predictor = trained[0]
    (tmp_path / "new.csv").write_text("colour,dose,size\n7,,0.5\n")
    samples = as_samples(tmp_path / "new.csv", predictor.card)
    assert samples.features[0, 1:].tolist() == [0.5, 1, 0, 0, 0]
    assert any("colour=7" in notice for notice in samples.notices)
    with pytest.raises(InputError, match=r"lacks 1 of the model's 3 feature columns: colour"):
        predictor.predict(patients(2).drop(columns="colour"))
    with pytest.raises(InputError, match="a table with dose, size, colour"):
        predictor.predict(np.ones((2, 3)))


def test_recalibration_finds_the_labels_and_groups_as_training_did(trained):
    predictor, _, file = trained
    for given in (file, patients(2)):
        assert len(predictor.recalibrate(given).calibration_labels) == 40
    card = predictor.card.model_copy(update={"reading": {}})
    renamed = patients(2).rename(columns={"ward": "Patient ID"})
    assert len(set(as_samples(renamed, card).groups)) == 40
