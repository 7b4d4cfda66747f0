import base64
import io
import traceback
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import sparse

from cpjdot.errors import InputError
from cpjdot.predictor_pyfunc import PyfuncPredictor
from tests.deployed import deploy, table_settings
from tests.generated import task_of, write_features
from tests.photos import photo_settings, photo_task
from tests.synthetic import blob_task

ROWS = np.array([[0.5, -1.0], [2.0, 0.25]])
RECORDS = [{"b": -1.0, "a": 0.5}, {"a": 2.0, "b": 0.25}]


@pytest.fixture(scope="module")
def tabular():
    return deploy(table_settings(), replace(blob_task(width=2), feature_names=("a", "b")))


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    task = photo_task(tmp_path_factory.mktemp("photos"))
    return deploy(photo_settings(train__workers=0), task), Path(task.validation.paths[0])


def wrapped(record):
    """As MLflow hands over the values of {"inputs": …}."""
    return {key: np.array(value) for key, value in record.items()}


@pytest.mark.parametrize(
    ("inputs", "rows"),
    [
        (RECORDS, 2),
        ([wrapped(record) for record in RECORDS], 2),
        (wrapped(RECORDS[0]), 1),
        (wrapped({"b": ROWS[:, 1], "a": ROWS[:, 0]}), 2),
        (wrapped({"features": ROWS}), 2),
        (wrapped({"features": ROWS[0], "id": "007"}), 1),
        (pd.Series({"features": ROWS[0]}), 1),
        (sparse.csr_matrix(ROWS), 2),
    ],
)
def test_each_form_of_a_table_gives_what_the_array_gives(tabular, inputs, rows):
    expected = tabular.predict(ROWS[:rows]).probabilities
    np.testing.assert_array_equal(tabular.predict(inputs).probabilities, expected)


@pytest.mark.parametrize(
    "inputs",
    [
        {"a": [1, 2], "b": [1]},
        [{"a": 1, "b": 2}, {"a": 1}],
        [{"a": "SECRET", "b": 2}],
        [["SECRET", 2]],
        pd.DataFrame(ROWS, columns=["a", "a"]),
        pd.DataFrame({"features": [1.0, 2.0]}),
        [[10**400, 1]],
        None,
        3,
    ],
)
def test_a_bad_table_is_refused_without_quoting_it(tabular, inputs):
    with pytest.raises(InputError) as refusal:
        tabular.predict(inputs)
    assert "SECRET" not in "".join(traceback.format_exception(refusal.value))


def test_labels_may_be_a_column_but_not_one_hot(tabular):
    names = ["class 0", "class 2"]
    for labels in (np.array(names)[:, None], pd.DataFrame({"y": names}), iter(names)):
        assert tabular.recalibrate(ROWS, labels).calibration_labels.tolist() == [0, 2]
    for labels in (np.eye(2), "class 0", [["class 0"], ["class 1", "class 2"]]):
        with pytest.raises(InputError, match="one name for each sample"):
            tabular.recalibrate(ROWS, labels)
    with pytest.raises(InputError, match="alpha"):
        tabular.predict(ROWS, [0.1, 0.05])


def test_an_image_gives_the_same_as_a_path_as_bytes_and_as_base64(photos):
    predictor, path = photos
    content, expected = path.read_bytes(), predictor.predict([path]).probabilities
    text = base64.b64encode(content).decode()
    forms = [
        *(content, [content], io.BytesIO(content), text, np.array(text), np.array([text])),
        [base64.encodebytes(content).decode()],
        [base64.urlsafe_b64encode(content).decode().rstrip("=")],
        *([f"data:image/png;base64,{text}"], {"image": content}, [{"b64": text}]),
        *(pd.DataFrame({"path": [text]}), pd.DataFrame([text])),
    ]
    for inputs in forms:
        prediction = predictor.predict(inputs)
        np.testing.assert_array_equal(prediction.probabilities, expected)
        assert prediction.ids.tolist() == ["0"]

    tiny = io.BytesIO()
    Image.new("RGB", (2, 2)).save(tiny, "PNG")  # in base64, it is as short as a path
    assert len(predictor.predict(base64.b64encode(tiny.getvalue()).decode()).ids) == 1


def test_a_bad_image_is_refused_without_quoting_it(photos):
    predictor, path = photos
    text = base64.b64encode(path.read_bytes()).decode()
    for inputs in (
        text[:400],
        [f"{text}!"],
        [b"SECRET" * 99],
        [text, 1.0],
        {"image": [text, None]},
    ):
        with pytest.raises(InputError) as refusal:
            predictor.predict(inputs)
        told = "".join(traceback.format_exception(refusal.value))
        assert text[:20] not in told
        assert "SECRET" * 2 not in told


def test_with_paths_off_a_file_and_a_missing_one_get_the_same_refusal(photos):
    predictor, path = photos
    served, refusals = PyfuncPredictor(predictor, read_paths=False), set()
    for name in (str(path), str(path.parent), f"{path}-missing"):
        for inputs in (name, np.array(name), [name], [Path(name)], {"path": [name]}):
            with pytest.raises(InputError, match="cannot be a path here") as refusal:
                served.predict(inputs)
            refusals.add(str(refusal.value))
    assert len(refusals) == 1
    assert len(served.predict([path.read_bytes()])) == 1


def test_a_served_table_keeps_categories_that_look_like_numbers(tmp_path):
    labels = ["a", "b"] * 40
    codes = ["007", "7a"] * 36 + ["7a", "007"] * 4
    tables = (write_features(tmp_path / f"{name}.csv", labels, code=codes) for name in "st")
    task = task_of(*tables, categorical=["code"])
    served = PyfuncPredictor(deploy(table_settings(), task))
    expected = served.predict({"x": 0.5, "y": 0.5, "code": "007", "id": "01"})
    pd.testing.assert_frame_equal(
        served.predict(io.StringIO("id,x,y,Code\n01,.5,.5,007\n")), expected
    )
    assert expected["p_a"][0] > served.predict({"x": 0.5, "y": 0.5, "code": 7.5})["p_a"][0]
