import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import OneHotEncoder

from cpjdot.data.coding import Coding
from cpjdot.data.domain import Domains, Expected
from cpjdot.data.inputs import read_samples
from cpjdot.data.matching.columns import aligned, coded
from cpjdot.data.readers.sample_tables import read_sample_table
from cpjdot.data.tables.frames import frame_table
from cpjdot.errors import InputError
from cpjdot.settings.data import DataSettings
from tests.generated import notice, task_of, write, write_features


def frame(seed, rows, colours):
    generator = np.random.default_rng(seed)
    age = np.where(generator.random(rows) < 0.2, np.nan, generator.random(rows))
    colour = pd.Series(generator.choice(np.array(colours, object), rows), dtype=object)
    return pd.DataFrame({"age": age, "colour": colour, "size": generator.random(rows)})


def code_frames(source, target):
    data = DataSettings()
    first = read_sample_table(frame_table(source, "s"), data, Expected())
    second = read_sample_table(frame_table(target, "t"), data, Expected().like(first))
    domains = coded(Domains((), *aligned([first, second])), data)
    return domains.coding, (domains.source.features, domains.target.features)


def test_frames_are_coded_as_scikit_learn_does_it():
    source, target = frame(0, 40, ["red", "blue", np.nan]), frame(1, 30, ["red", "new", np.nan])
    target.loc[0, "size"] = np.nan
    reference = make_column_transformer(
        (SimpleImputer(strategy="median", add_indicator=True), ["age", "size"]),
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), ["colour"]),
    ).fit(source)
    coding, matrices = code_frames(source, target[["size", "colour", "age"]])
    for features, given in zip(matrices, (source, target), strict=True):
        assert features == pytest.approx(reference.transform(given), abs=1e-6)
    assert coding.feature_names == (
        "age",
        "size",
        "age missing",
        "colour=blue",
        "colour=red",
        "colour=",
    )
    assert Coding.model_validate_json(coding.model_dump_json()) == coding


def test_the_types_of_pandas():
    source = pd.DataFrame(
        {
            "n": pd.array([1, None, 5], "Int64"),
            "on": [True, False, True],
            "c": pd.Categorical([2, 1, 2]),
        }
    )
    _, (own, other) = code_frames(source, pd.DataFrame({"N": ["7"], "on": [0], "c": [1.0]}))
    assert own.tolist() == [[1, 1, 0, 0, 1], [3, 0, 1, 1, 0], [5, 1, 0, 0, 1]]
    assert other.tolist() == [[7, 0, 0, 1, 0]]
    assert code_frames(source[["on"]], source[["on"]])[0] is None
    with pytest.raises(InputError, match="row 0, column 'n'"):
        code_frames(source, source.assign(n="many"))


@pytest.fixture
def source(tmp_path):
    columns = {"sex": ["f", "f", "M", "m"] * 6, "dose": [1.5, 2.5, "NA", 9.5] * 6}
    return write_features(tmp_path / "s.csv", "ab" * 12, **columns)


def test_a_table_is_coded_by_its_source_alone(tmp_path, source):
    columns = {"Dose": [None, 70.5, "?"] * 10, "SEX": ["F", "other", "m "] * 10}
    task = task_of(source, write_features(tmp_path / "t.csv", "ab" * 15, **columns))
    assert task.feature_names == ("x", "y", "dose", "dose missing", "sex=f", "sex=m")
    expected = [[2.5, 1, 1, 0], [70.5, 0, 0, 0], [2.5, 1, 0, 1]]
    assert task.heldout.features[:, 2:].tolist() == [
        expected[int(n[1:]) % 3] for n in task.heldout.ids
    ]
    assert "dose (20)" in notice(task, "t.csv: missing values")
    assert "sex=other" in notice(task, "lacks the category in 10 cells")


def test_text_that_is_no_category_stays_out(tmp_path):
    columns = {
        "finding": ["a1", "b1", "a2", "b2"] * 6,
        "note": [f"seen {'x' * n}" for n in range(24)],
        "subset": ["train", "train", "test"] * 8,
        "site": ["here"] * 24,
    }
    source, target = (write_features(tmp_path / f"{n}.csv", "ab" * 12, **columns) for n in "st")
    task = task_of(source, target)
    assert task.coding is None and task.feature_names == ("x", "y")
    assert notice(task, "finding (gives the label away)")


def test_categories_can_be_named_or_turned_off(tmp_path, source):
    grades = [
        write_features(tmp_path / f"{n}.csv", "ab" * 12, grade=[1, 2, "3a"] * 8) for n in "uv"
    ]
    with pytest.raises(InputError, match=r"holds '3a'.* data.categorical"):
        task_of(*grades)
    assert task_of(*grades, categorical="grade").feature_names[2:] == (
        "grade=1",
        "grade=2",
        "grade=3a",
    )
    without = write_features(tmp_path / "t.csv", "ab" * 12, dose=[0.5] * 24)
    assert notice(task_of(source, without), "lacks the columns sex")
    assert not task_of(source, source, categorical="None").coding.categories


def test_a_footnote_is_not_filled_in_as_a_sample(tmp_path):
    rows = "id,label,x,remark\n1,a,,\n2,,0.5,checked\n3,b,1.5,\nSource: the ward\n"
    samples = read_samples(write(tmp_path / "t.csv", rows))
    assert (list(samples.ids), samples.category_names) == (["1", "2", "3"], ())
    assert notice(samples, "without a label or any feature: row 5")
